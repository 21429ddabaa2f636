"""`gbc reconstruct`."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path

from gbc_cli.backends.select import select_backend
from gbc_cli.config.loading import dump_config
from gbc_cli.config.schema import Config
from gbc_cli.io.tomograms import check_tomogram_output, tomogram_path, write_tomogram
from gbc_cli.method.inversion import Inversion
from gbc_cli.pipelines.calibrate import calibrate
from gbc_cli.pipelines.problem import configured_problem, describe, warn_of_limits
from gbc_cli.pipelines.scan import open_scan
from gbc_cli.pipelines.stream import Stream

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reconstructed:
    path: Path
    rows: list[tuple[str, str]]

    def summary(self) -> list[tuple[str, str]]:
        return self.rows


def reconstruct(config: Config, *, overwrite: bool = False, resume: bool = False) -> Reconstructed:
    started = time.monotonic()
    with open_scan(config) as scan:
        problem = configured_problem(config, scan)
        check_tomogram_output(config.output, problem.grid, overwrite)
        calibration = calibrate(scan, config)
        if not calibration.usable.all():
            problem = configured_problem(config, scan, calibration.usable)
        warn_of_limits(problem)
        backend = select_backend(config.compute)
        stream = Stream(scan.frames, calibration.correction, problem, backend, 32)
        with backend.active():
            volume = Inversion(problem, backend)(stream.whole("backprojecting"))
            if repaired := int(stream.repaired):
                log.info("repaired %d unusable pixels", repaired)
            grid, support = problem.grid, problem.locus.support
            with write_tomogram(
                config.output, grid, support, dump_config(config), overwrite
            ) as out:
                for start in range(0, len(volume), 16):
                    out.append(backend.download(volume[start : start + 16]))
    path = tomogram_path(config.output)
    rows = [("tomogram", str(path)), ("time", f"{time.monotonic() - started:.1f} s")]
    return Reconstructed(path, describe(problem, scan) + rows)
