"""Pairs of conjugate rays, and how each ray moves within its patch when the views move."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbc_cli.analysis.alignment.pose.model import DetectorPoseModel
from gbc_cli.analysis.conjugate.pairs import Pairs
from gbc_cli.analysis.conjugate.patches import REACH, Patches


@dataclass(frozen=True, eq=False)
class LinearisedPairs:
    """Pairs with their patches, and the slopes of their positions in binned pixels."""

    pairs: Pairs
    patches: Patches  # whose starts are where the lines now lie
    binning: np.ndarray
    by_ray: np.ndarray  # (pairs, 2, 2, 3), by the way to the other source
    depth: np.ndarray  # (pairs, 2, 1): the distance of that source over the detector's
    by_pose: np.ndarray  # (pairs, 2, 2, parameters)

    @classmethod
    def of(
        cls,
        model: DetectorPoseModel,
        pose: np.ndarray,
        pairs: Pairs,
        patches: Patches,
        binning: np.ndarray,
    ) -> Self:
        cameras, scale = model.cameras(pose), binning[:, None].astype(np.float32)
        seen = cameras.project(pairs).astype(np.float32)[..., None]
        matrices, depth = cameras.matrices.astype(np.float32)[pairs.views], seen[:, :, 2:]
        by_ray = (matrices[:, :, :2] - seen[:, :, :2] / depth * matrices[:, :, 2:]) / depth
        by_pose = model.derivatives(pose, pairs, model.free)
        return cls(pairs, patches, binning, by_ray / scale, depth[..., 0], by_pose / scale)

    def moved(self, shifts: np.ndarray, pose: np.ndarray) -> Self:
        """The pairs after (views, 2, 3) shifts of sources and detectors, and a change of pose."""
        sources, detectors = np.moveaxis(shifts.astype(np.float32)[self.pairs.views], 2, 0)
        rays = sources[:, ::-1] - sources - self.depth * (detectors - sources)
        movement = np.einsum("psij,psj->psi", self.by_ray, rays).ravel()
        movement += self.by_pose.reshape(-1, len(pose)) @ pose.astype(np.float32)
        start = self.patches.start + movement.reshape(-1, 2)
        return replace(self, patches=replace(self.patches, start=start))

    @property
    def outrun(self) -> float:
        """The share of the ends that have left their patches."""
        return float(np.mean(np.abs(self.patches.start - REACH - 1.5).max(axis=1) > REACH + 0.5))

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sample the differences, and their slopes by each ray's direction and by the pose."""
        samples = self.patches.sample(np.zeros(2, np.float32), order=1).reshape(-1, 2, 4)
        samples[:, 1] *= -1
        slopes = samples[:, :, [2, 1]]
        by_ray = np.einsum("psi,psij->psj", slopes, self.by_ray)
        by_pose = np.einsum("psi,psik->pk", slopes, self.by_pose)
        return samples[:, 0, 0] + samples[:, 1, 0], by_ray, by_pose

    def sharpness(self) -> float:
        """The slope that both views have in common, over their mean difference."""
        differences, by_ray, _ = self.sample()
        common = max(-np.vecdot(by_ray[:, 0], by_ray[:, 1]).mean(dtype=float), 1e-30)
        return float(common**0.5 / (np.abs(differences).mean() + 1e-30))
