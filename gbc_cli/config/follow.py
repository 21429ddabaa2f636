"""The `follow` section, for `gbc reconstruct --follow`."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from gbc_cli.config.fields import Section
from gbc_cli.text.units import parse_quantity

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}
Seconds = Annotated[
    float, BeforeValidator(lambda v: parse_quantity(v, _SECONDS, "s", "10 min")), Field(gt=0)
]


class Follow(Section):
    timeout: Seconds = 1800.0
    """Give up if no frame comes for this long: seconds, or a time such as 10 min or 2 h."""
    settle: Seconds = 10.0
    """At the end, how long a file that may be unfinished must stay unchanged to be accepted."""
