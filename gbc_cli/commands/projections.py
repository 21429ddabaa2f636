"""`load_projections`: a config's scan as arrays."""

from dataclasses import replace

import numpy as np

from gbc_cli.analysis.hardening.fit import fit_hardening
from gbc_cli.backends.select import select_backend
from gbc_cli.calibration.calibrate import calibrate
from gbc_cli.commands.scan import open_configured_scan
from gbc_cli.config.loading import ConfigLike, resolve_config
from gbc_cli.methods.sampling import Sampling
from gbc_cli.scan.stream import Stream
from gbc_cli.system import machine

_BATCH = 8


def load_projections(config: ConfigLike) -> tuple[np.ndarray, np.ndarray]:
    """Read a scan as corrected line integrals and their vectors.

    `config` is a `Config`, the path of one, or a dict. The line integrals are [view, row, column]
    in float32, cropped, binned and corrected as it says, without any frames that are dropped. The
    vectors are [view, 12], ASTRA's cone_vec rows in mm. Both suit `reconstruct_arrays`, and the
    vectors `projector`. Rows are not extended for `corrections.sample_diameter`.

    >>> import gbc_cli
    >>> config = {
    ...     "projections": {"path": "scan.h5", "binning": 2},
    ...     "geometry": {
    ...         "source_to_axis": 100,
    ...         "source_to_detector": 250,
    ...         "detector": {"shape": [40, 48], "pixel_size": 2},
    ...         "trajectory": {"kind": "circle", "views": 60},
    ...     },
    ... }
    >>> scan = gbc_cli.simulate(config)
    >>> line_integrals, vectors = gbc_cli.load_projections(config)
    >>> line_integrals.shape, vectors.shape
    ((60, 20, 24), (60, 12))
    """
    config = resolve_config(config)
    corrections, by = config.corrections, config.projections.binning
    with open_configured_scan(config) as scan:
        sampling = Sampling.as_measured(scan.frames.shape, (by, by))
        rows, columns = sampling.detector.shape
        needed = machine.resident_memory() + 4 * len(scan.views) * rows * columns
        limit, alternative = machine.memory_limit(config.compute.memory), "set projections.binning"
        machine.require_memory(needed, limit, "hold these projections", alternative)

        calibration = calibrate(scan, corrections)
        correction, usable = calibration.correction, np.flatnonzero(calibration.usable)
        if corrections.fits_hardening:
            fitted = fit_hardening(
                scan, calibration, corrections, config.reconstruction, config.compute
            )
            correction = replace(correction, hardening=fitted)

        backend = select_backend(config.compute.model_copy(update={"device": "cpu"}))
        line_integrals = np.empty((len(usable), rows, columns), np.float32)
        stream = Stream(scan.frames, correction, sampling, backend, _BATCH)
        for batch in stream.read_batches("reading", usable):
            line_integrals[np.searchsorted(usable, batch.numbers)] = batch.images
    views = scan.views[usable].cropped(range(rows * by), range(columns * by)).binned((by, by))
    return line_integrals, views.as_rows()
