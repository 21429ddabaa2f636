"""One step of Gauss-Newton for every view at once, with a prior that the scan itself sets.

A view has six unknowns: a shift of source and detector together, as when the sample moves; a shift
of the focal spot alone, across the beam; and a change in the beam's brightness. Shifts are in
pixels as seen on the axis. A prior is a variance for each kind of unknown.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

UNKNOWNS = 6
SAMPLE, SPOT, SHIFTS = slice(0, 3), slice(3, 5), slice(0, 5)

_OUTLIER = 3.0  # mean absolute differences, beyond which a pair counts for ever less
_VIEWS_TO_LEARN_FROM = 400
_EM_STEPS = 25
_MOST_ITERATIONS = 60


class NormalEquations:
    """The linearised problem of all the views' unknowns and the detector's pose.

    `views` is (pairs, 2), out of `count`. `differences` is (pairs,), and has the slopes `by_view`,
    (pairs, 2, 6), and `by_pose`, (pairs, parameters).
    """

    def __init__(
        self,
        views: np.ndarray,
        count: int,
        differences: np.ndarray,
        by_view: np.ndarray,
        by_pose: np.ndarray,
    ) -> None:
        steepness = np.linalg.norm(by_view[:, 0, SAMPLE], axis=1)
        roots = np.sqrt(robust_weights(differences, steepness))
        self._differences, self._by_pose = roots * differences, by_pose * roots[:, None]
        self._per_pixel = 2 * np.sum((roots * steepness) ** 2, dtype=float) + 1e-30
        ends = (by_view * roots[:, None, None]).reshape(-1, UNKNOWNS)
        views, places = views.astype(np.int32).ravel(), np.arange(len(ends))
        columns = views[:, None] * UNKNOWNS + np.arange(UNKNOWNS, dtype=np.int32)
        starts = np.arange(len(roots) + 1, dtype=np.int32) * 2 * UNKNOWNS
        shape = (len(roots), count * UNKNOWNS)
        self._by_view = csr_array((ends.ravel(), columns.ravel(), starts), shape)
        own = csr_array((np.ones(len(ends), np.float32), (views, places)), (count, len(ends)))
        # What the pairs tell of each view, were all else known.
        self._information = np.stack(
            [own @ (ends * end[:, None]) for end in ends.T], 1, dtype=float
        )

    def learn_prior(self, unknowns: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Learn the prior by expectation-maximisation, so that idle unknowns add no noise."""
        pull = np.matvec(self._information, unknowns)
        pull -= (self._by_view.T @ self._differences).reshape(-1, UNKNOWNS)
        informed = np.flatnonzero(self._information[:, -1, -1])
        some = np.random.default_rng(0).permutation(informed)[:_VIEWS_TO_LEARN_FROM]
        for _ in range(_EM_STEPS):
            posterior = _covariance(self._information[some], guess)
            guess = np.mean(
                np.matvec(posterior, pull[some]) ** 2 + np.linalg.diagonal(posterior), axis=0
            )
        return guess

    def solve(
        self, unknowns: np.ndarray, prior: np.ndarray, pose: np.ndarray, pose_prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for the steps of the views and of the pose, by conjugate gradients."""
        by_view, by_pose, transposed = self._by_view, self._by_pose, self._by_view.T
        variances, size = np.append(np.tile(prior, len(unknowns)), pose_prior), unknowns.size
        posterior = _covariance(self._information, prior)
        pose_posterior = _covariance(by_pose.T.astype(float) @ by_pose, pose_prior)

        def slope(both: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.asarray(np.append(transposed @ values, values @ by_pose) + both / variances)

        def curvature(both: np.ndarray) -> np.ndarray:
            single = both.astype(np.float32)
            return slope(both, by_view @ single[:size] + by_pose @ single[size:])

        def precondition(both: np.ndarray) -> np.ndarray:
            views = np.matvec(posterior, both[:size].reshape(-1, UNKNOWNS))
            return np.append(views, pose_posterior @ both[size:])

        shape = (len(variances),) * 2
        step, _ = cg(
            LinearOperator(shape, curvature, dtype=float),
            -slope(np.append(unknowns, pose), self._differences),
            M=LinearOperator(shape, precondition, dtype=float),
            rtol=1e-3,
            maxiter=_MOST_ITERATIONS,
        )
        return step[:size].reshape(-1, UNKNOWNS), step[size:]

    def measure_evidence(self, unknowns: np.ndarray, prior: np.ndarray) -> tuple[float, float]:
        """Measure what the shifts explain: in r.m.s. pixels, and as a multiple of chance."""
        shifts = np.zeros(unknowns.shape, np.float32)
        shifts[:, SHIFTS] = unknowns[:, SHIFTS]
        explained = float(np.sum(np.square(self._by_view @ shifts.ravel()), dtype=float))
        posterior = _covariance(self._information, prior)
        freedom = np.einsum("vij,vji->", posterior[:, SHIFTS], self._information[..., SHIFTS])
        return float(np.sqrt(explained / self._per_pixel)), explained / float(freedom + 1)


def robust_weights(differences: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """The pairs' inverse variances, made robust. An edge adds the error of its place."""
    sizes = np.abs(differences)
    noise = sizes[steepness <= np.median(steepness)].mean()
    blur = np.dot(sizes, steepness) / max(np.dot(steepness, steepness), 1e-30)
    expected = np.hypot(noise, blur * steepness) + 1e-2 * sizes.mean() + 1e-7
    sizes = sizes / expected
    cauchy = 1 / (1 + np.square(sizes / (_OUTLIER * sizes.mean() + 1e-6)))
    variance = np.average(sizes**2, weights=cauchy) + 1e-6
    return np.asarray(cauchy / (variance * expected**2))


def _covariance(information: np.ndarray, prior: np.ndarray) -> np.ndarray:
    return np.linalg.inv(information + np.diag(1 / prior))
