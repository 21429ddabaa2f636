"""The result of `gbc align`, as changes to a config."""

import math
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from gbc_cli.analysis.alignment.findings import PARAMETERS, Findings, format_setting
from gbc_cli.config.geometry import Alignment
from gbc_cli.config.loading import ConfigLike, resolve_config
from gbc_cli.config.schema import Config
from gbc_cli.geometry.grid import Triple
from gbc_cli.io.motion import Motion, write_motion


@dataclass(frozen=True)
class Aligned(Findings):
    """What `align` returns: its findings, and the changes that they make to the config."""

    # Whether geometry.source_to_axis can take its correction. If not, the displacements hold it.
    distance_is_key: bool = False
    displacements: Motion | None = None  # all that the views need, if that has changed
    motion_file: Path | None = None  # once they are saved
    centre: Triple | None = None  # of the volume, if it must follow a reversed travel
    step_setting: float | None = None  # geometry.trajectory.angle_step in degrees, if corrected
    storage: dict[str, Any] = field(default_factory=dict)  # corrected keys under projections
    figure: Path | None = None
    config: Path | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def changes(self) -> dict[str, object]:
        """The corrections and nothing else, as YAML values by dotted key."""
        others = {
            "geometry.source_to_axis": self.distance_is_key and format_setting(self.distance, "mm"),
            "geometry.trajectory.angle_step": self.step_setting and f"{self.step_setting} deg",
            "geometry.motion": self.motion_file and str(self.motion_file),
            "volume.centre": self.centre and list(self.centre),
        }
        changes = self.settings | {key: value for key, value in others.items() if value}
        if "transpose" in self.storage:
            changes["projections.transpose"] = self.storage["transpose"]
        for key, kept in self.storage.get("crop", ()):
            if kept:
                changes[f"projections.crop.{key}"] = list(kept)
        return changes

    def saved(self, path: Path, *, overwrite: bool = False) -> Self:
        """Write the views' displacements, if any. The result's `changes` then name that file."""
        if self.displacements is None:
            return self
        write_motion(path, self.displacements, overwrite)
        return replace(self, motion_file=path.absolute())

    def applied_to(self, config: ConfigLike) -> Config:
        """The config with every correction in it.

        Displacements that are not yet saved go beside the tomogram, named by their content.
        """
        config, path = resolve_config(config), self.motion_file
        if self.displacements and not path:
            name = f"motion-{zlib.crc32(self.displacements.shifts.tobytes()):08x}.h5"
            path = (config.output.path or Path("gbc")).with_name(name)
            path = self.saved(path, overwrite=True).motion_file
        return self.with_motion_file(config, path or config.geometry.motion)

    def with_motion_file(self, config: Config, path: Path | None) -> Config:
        """The config with `path` as its motion file, and with every other correction."""
        values = [format_setting(self.detector[key], unit) for key, (_, unit) in PARAMETERS.items()]
        horizontal, vertical, roll, pitch, yaw = values
        offset = {"horizontal": horizontal, "vertical": vertical}
        tilts = {"roll": roll, "pitch": pitch, "yaw": yaw}
        pose = Alignment.model_validate({"offset": offset, **tilts})
        update: dict[str, Any] = {key: found.value for key, found in self.senses.items()}
        update |= {
            "detector": config.geometry.detector.model_copy(update=dict(pose)),
            "motion": path,
        }
        if self.distance_is_key:
            update["source_to_axis"] = float(format_setting(self.distance, "mm").split()[0])
        if self.step_setting and (trajectory := config.geometry.trajectory):
            step = {"angle_step": math.radians(self.step_setting)}
            update["trajectory"] = trajectory.model_copy(update=step)
        geometry = config.geometry.model_copy(update=update)
        projections = config.projections.model_copy(update=self.storage)
        volume = config.volume.model_copy(update={"centre": self.centre or config.volume.centre})
        sections = {"geometry": geometry, "projections": projections, "volume": volume}
        return config.model_copy(update=sections)

    def as_json(self) -> dict[str, Any]:
        paths = {name: path and str(path) for name, path in self._files().items()}
        return super().as_json() | {"changes": self.changes, **paths, "warnings": self.warnings}

    def summary(self) -> list[tuple[str, str]]:
        files = [
            (name.replace("_", " "), str(path)) for name, path in self._files().items() if path
        ]
        if self.displacements and not self.motion_file:
            files.insert(0, ("motion file", "not saved; --write saves it beside the new config"))
        stored = [
            (key, f"must be {str(value).lower()}")
            for key, value in self.changes.items()
            if key.startswith("projections.")
        ]
        return stored + super().summary() + files

    def _files(self) -> dict[str, Path | None]:
        return {"motion_file": self.motion_file, "figure": self.figure, "config": self.config}
