"""One slice of one scan under many configs, with the frames opened and read only once."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from gbc_cli.analysis.hardening.fit import fit_hardening
from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.analysis.sample_slice import find_sample_height
from gbc_cli.calibration.calibrate import Calibration, calibrate
from gbc_cli.commands.method import build_configured_method, set_up_method
from gbc_cli.commands.scan import description
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.kept_rows import KeptRows
from gbc_cli.io.scratch import cache_decoded
from gbc_cli.jobs.destination import ArrayWriter
from gbc_cli.jobs.workers import run_workers
from gbc_cli.methods.request import volume_of
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.base import Scan
from gbc_cli.scan.gathering import gather_dataset
from gbc_cli.scan.opening import open_scan
from gbc_cli.scan.readers import ReaderPool


class SliceReconstructor(ExitStack):
    """The maker of one slice under configs that differ from a first one in a key or two."""

    def __init__(self, config: Config, z: float | None, pages: int) -> None:
        """Open the scan. `z` is the slice's height in mm, or None to find the sample."""
        super().__init__()
        dataset = gather_dataset(config.projections)
        frames = KeptRows(cache_decoded(dataset.frames))
        self._dataset = replace(dataset, frames=frames)
        self._calibrations: dict[str, Calibration] = {}
        scan = self.enter_context(open_scan(description(config), self._dataset))

        whole = build_configured_method(config, scan)
        self.field_of_view, self.grid = whole.report.field_of_view, whole.grid.slab(0, 1)
        method, self._resources = set_up_method(
            self._on_slice(config), scan, Communicator(), in_memory=True
        )
        budget = self._resources.budget_for(method)
        # The pages are copied for the picture, and other configs may take more than this one.
        spare = budget.limit - budget.peak([range(1)]).host - 3 * 4 * self.grid.size * pages
        frames.room = spare // 2

        calibration = self._calibrate(config, scan)
        if z is None:
            z = self._find_sample(config, scan, calibration, whole.grid)
        elif abs(z - self.field_of_view.centre[0]) > self.field_of_view.height / 2:
            middle, half = self.field_of_view.centre[0], self.field_of_view.height / 2
            raise InputError(
                f"--z is {z:g} mm, but the field of view is from {middle - half:.4g} to "
                f"{middle + half:.4g} mm"
            )
        self.grid = Grid.centred(self.grid.shape, self.grid.spacing, (z, *self.grid.centre[1:]))

    def reconstruct(self, config: Config) -> np.ndarray:
        """The slice, [y, x] in 1/mm, as `gbc reconstruct` makes it with this config."""
        scan, config = open_scan(description(config), self._dataset), self._on_slice(config)
        calibration, corrections = self._calibrate(config, scan), config.corrections
        method = build_configured_method(config, scan, calibration.usable)
        if refusal := self._resources.budget_for(method).find_shortfall():
            raise refusal
        hardening = corrections.beam_hardening
        if isinstance(hardening, str):
            hardening = fit_hardening(
                scan, calibration, corrections, config.reconstruction, config.compute
            )
        correction = replace(calibration.correction, hardening=hardening)
        writer = ArrayWriter(np.zeros(self.grid.shape, np.float32))
        run_workers(method, scan.frames, correction, writer, self._resources, Communicator())
        return writer.volume[0]

    def _on_slice(self, config: Config) -> Config:
        return config.model_copy(update={"volume": volume_of(self.grid)})

    def _calibrate(self, config: Config, scan: Scan) -> Calibration:
        """Calibrate with no hardening, unless the last calibration will serve again."""
        settings = config.corrections.model_copy(update={"beam_hardening": ()})
        key = settings.model_dump_json() + str(scan.numbers.tolist())
        if settings.rings or settings.drift:  # only these look at where the axis falls
            key += config.geometry.model_dump_json()
        if key not in self._calibrations:
            self._calibrations = {
                key: calibrate(scan, settings, ReaderPool(self._resources.threads))
            }
        return self._calibrations[key]

    def _find_sample(
        self, config: Config, scan: Scan, calibration: Calibration, grid: Grid
    ) -> float:
        """The height of a slice of the configured volume that shows the sample."""
        if grid.shape[0] == 1:
            return float(grid.centre[0])
        backend, diameter = self._resources.backends[0], config.corrections.sample_diameter
        previews = PreviewReconstructor(scan, calibration, config.reconstruction, backend, diameter)
        with backend.activate():
            height = find_sample_height(previews, within=grid)
        return float(grid.axis(0)[np.abs(grid.axis(0) - height).argmin()].round(9))
