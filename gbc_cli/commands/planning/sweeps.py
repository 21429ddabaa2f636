"""The shortest time window of a scan that is taken in sweeps."""

from contextlib import suppress
from dataclasses import replace

from gbc_cli.config.time_windows import TimeWindows
from gbc_cli.errors import InputError
from gbc_cli.methods.base import Method
from gbc_cli.methods.request import Request, volume_of
from gbc_cli.methods.time_series import judge_windows


def find_shortest_window(request: Request, whole: Method, each: int) -> int:
    """The views of the fewest whole sweeps that `reconstruct` takes as a window anywhere.

    `whole` is the method for all of the request's views, and `each` the views of one sweep.
    """
    count, field = len(request.views), whole.report.field_of_view
    request = replace(request, volume=volume_of(whole.grid))
    for views in range(each, count, each):
        with suppress(InputError):
            judge_windows(
                request, TimeWindows(views=views, step=each).cut(count), field, whole.grid
            )
            return views
    return count
