"""The `reconstruction.time_windows` section."""

from pydantic import Field

from gbc_cli.config.fields import Section


class TimeWindows(Section):
    views: int = Field(ge=1)
    """The number of consecutive views in each time window, which gets a tomogram of its own."""
    step: int | None = Field(None, ge=1)
    """The views from the start of one window to the next. By default `views`; fewer overlap."""

    def cut(self, count: int) -> list[range]:
        """The whole windows of a scan that has `count` views."""
        starts = range(0, count - self.views + 1, self.step or self.views)
        return [range(start, start + self.views) for start in starts]
