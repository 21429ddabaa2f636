"""The shortest time window of a scan that is taken in sweeps."""

from gbc_cli.config.reconstruction import WindowSettings
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.methods.gbc.coverage import judge_coverage
from gbc_cli.methods.gbc.fitting import fit_locus


def find_shortest_window(views: Views, sweeps: int, window: WindowSettings) -> int:
    """The views of the fewest whole sweeps that fill the cylinder, wherever they start."""
    each = len(views) // sweeps
    for length in range(each, len(views), each):
        starts = range(0, len(views) - length + 1, each)
        if all(_fills_cylinder(views[start : start + length], window) for start in starts):
            return length
    return len(views)


def _fills_cylinder(views: Views, window: WindowSettings) -> bool:
    try:
        return judge_coverage(fit_locus(views, window), views.source).warning is None
    except InputError:
        return False
