"""A scan that was saved in parts, such as stacked circles, joined into one raw dataset."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames, concatenate
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.metadata import AmbiguousMetadata, GeometryMetadata, Moves
from gbc_cli.io.projections.series import Order

_PER_VIEW = ("vectors", "angles", "heights")


def join_parts(parts: Sequence[RawDataset]) -> RawDataset:
    """Join the parts in their order. Each keeps the flats that its own files hold."""
    first = parts[0]
    for part in parts[1:]:
        if _describe(part) != _describe(first):
            raise InputError(
                f"projections.parts: {part.files[0]} has {_describe(part)}, but {first.files[0]} "
                f"has {_describe(first)}"
            )
    sizes = tuple(part.frames.shape[0] for part in parts)
    unwritten = [
        np.zeros(size, bool) if part.unwritten is None else part.unwritten
        for part, size in zip(parts, sizes, strict=True)
    ]
    darks = [part.darks for part in parts if part.darks]
    masks = [part.mask for part in parts if part.mask is not None]
    flats, flat_times = _join_flats(parts)
    return replace(
        first,
        frames=concatenate([part.frames for part in parts]),
        files=tuple(file for part in parts for file in part.files),
        part_sizes=sizes,
        has_views=all(part.has_views for part in parts),
        flats=flats,
        flats_after=None,
        flat_times=flat_times,
        darks=concatenate(darks) if darks else None,
        seconds=_join_logs([part.seconds for part in parts], parts),
        beam=_join_logs([part.beam for part in parts], parts),
        times=None,  # each part may count from its own start
        mask=np.any(masks, axis=0) if masks else None,
        frame_masks=_join_frame_masks(parts),
        geometry=_join_geometry([part.geometry for part in parts], sizes),
        order=Order(
            gap=next((part.order.gap for part in parts if part.order.gap), None),
            ambiguity=next((part.order.ambiguity for part in parts if part.order.ambiguity), None),
        ),
        unwritten=np.concatenate(unwritten),
    )


def _describe(part: RawDataset) -> str:
    """What all the parts must share, in words."""
    _, rows, columns = part.frames.shape
    flats = "with" if part.flats else "without"
    level = f" and an open beam of {part.open_beam:g}" if part.open_beam else ""
    values = part.values or "counts"
    return f"{rows} × {columns} {part.frames.dtype} {values}, {flats} flats{level}"


def _flat_keys(part: RawDataset) -> list[str]:
    """The stacks that serve as a part's flats at its start and at its end."""
    if part.flat_times is not None:
        return ["flats"]
    return ["flats", "flats_after" if part.flats_after else "flats"]


def _join_flats(parts: Sequence[RawDataset]) -> tuple[Frames | None, np.ndarray | None]:
    """Date each part's flats at both of its ends, so that no blend crosses into the next."""
    if not parts[0].flats:
        return None, None
    stacks, times, start = [], [], 0
    for part in parts:
        ends = [-0.25, part.frames.shape[0] - 0.75]
        for key, end in zip(_flat_keys(part), ends, strict=False):
            stacks.append(getattr(part, key))
            own = end if part.flat_times is None else part.flat_times.clip(ends[0], ends[1])
            times.append(start + np.broadcast_to(own, stacks[-1].shape[0]))
        start += part.frames.shape[0]
    return concatenate(stacks), np.concatenate(times)


def _join_frame_masks(parts: Sequence[RawDataset]) -> tuple[Frames, ...]:
    if len({len(part.frame_masks) for part in parts}) > 1:
        raise InputError("only some of projections.parts have a pixel mask for each frame")
    return tuple(map(concatenate, zip(*(part.frame_masks for part in parts), strict=True)))


def _join_logs(
    logs: Sequence[dict[str, np.ndarray]], parts: Sequence[RawDataset]
) -> dict[str, np.ndarray]:
    """Join the exposure times or the beam's strengths, if every part has them."""
    joined = {}
    if all("frames" in log for log in logs):
        joined["frames"] = np.concatenate([log["frames"] for log in logs])
    if all("flats" in log for log in logs) and parts[0].flats:
        pairs = zip(logs, parts, strict=True)
        joined["flats"] = np.concatenate([log[k] for log, part in pairs for k in _flat_keys(part)])
    return joined


def _join_geometry(parts: Sequence[GeometryMetadata], sizes: Sequence[int]) -> GeometryMetadata:
    joined: dict[str, Any] = {}
    for name in (field.name for field in fields(GeometryMetadata)):
        values = [getattr(part, name) for part in parts]
        faults = [value for value in values if isinstance(value, AmbiguousMetadata)]
        if faults or all(value is None for value in values):
            joined[name] = faults[0] if faults else None
        elif name in _PER_VIEW:
            complete = all(value is not None for value in values)
            joined[name] = np.concatenate(values) if complete else None
        elif any(isinstance(value, Moves) for value in values):
            joined[name] = _join_moves(values, sizes)
        elif name in ("source_to_axis", "axis_to_detector", "pitch"):
            agree = None not in values and np.allclose(values, values[0], rtol=1e-3)
            joined[name] = values[0] if agree else _disagreement(name)
        elif name.startswith("flip") and len(set(values)) > 1:
            raise InputError("projections.parts differ in their orientation; save them alike")
        else:
            joined[name] = next(filter(None, values), values[0])
    if joined["angles"] is not None and joined["heights"] is None:
        joined["heights"] = AmbiguousMetadata(
            "the files of projections.parts do not state the height of each; give "
            "geometry.trajectory.heights, or a geometry.table with heights"
        )
    return GeometryMetadata(**joined)


def _disagreement(name: str) -> AmbiguousMetadata:
    key = {"axis_to_detector": "source_to_detector", "pitch": "detector.pixel_size"}.get(name, name)
    return AmbiguousMetadata(f"projections.parts differ in geometry.{key}; give the true value")


def _join_moves(parts: Sequence[Moves | None], sizes: Sequence[int]) -> Moves:
    """Join the moves of the parts. One that states none has not moved."""
    first = next(filter(None, parts))
    arrays = []
    for part, size in zip(parts, sizes, strict=True):
        pairs = part.pairs if part else first.pairs
        if isinstance(pairs, AmbiguousMetadata):
            return replace(first, pairs=pairs)
        if not part or len(pairs) not in (1, size):
            pairs = np.full_like(pairs[:1], np.nan if part else 0)
        arrays.append(np.broadcast_to(pairs, (size, pairs.shape[1])))
    return replace(first, pairs=np.concatenate(arrays))
