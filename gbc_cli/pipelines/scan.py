"""A scan, opened from what the config and its files say."""

from dataclasses import dataclass

from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import Frames


@dataclass(frozen=True, eq=False)
class Scan:
    """The selected, cropped frames, and where each of their pixels was."""

    frames: Frames
    views: Views
