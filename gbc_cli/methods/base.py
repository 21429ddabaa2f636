"""What the engine asks of a method.

A method is sums over views. Some may be *shared*: they take every view whole, once for a scan, and
give what each box needs to know of the rest of space. The others belong to a *piece*, which makes
some slices of the output from the rays that reach them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.sampling import Sampling

Rows = list[tuple[str, str]]  # of a summary
State = dict[str, Any]  # of values that JSON can hold


class Sum(Protocol):
    @property
    def volumes(self) -> Sequence[Array]:
        """What a checkpoint must hold. Those of shared sums over different views may be added."""

    def add(self, numbers: np.ndarray, images: Array) -> None:
        """Take the weighted ideal images of some views. A piece may overwrite them."""


class Piece(Sum, Protocol):
    @property
    def rows(self) -> np.ndarray:
        """(views, 2): the first ideal row that this pass needs and one past the last.

        Other rows hold anything finite, and a view that has none may be given or left out.
        """

    @property
    def state(self) -> State:
        """With the volumes, all that is needed to go on after any call of `add`.

        Its "pass", if any, counts the passes that are complete. That of a finished piece goes to
        `Method.outcome`.
        """

    def advance(self, surroundings: Any) -> Array | None:
        """After a pass over the views: the finished slices, or None to ask for another pass."""


@dataclass(frozen=True)
class Needs:
    """Bytes, which are on the back end unless named otherwise."""

    piece: int  # while views are added
    advancing: int  # the piece included
    advancing_host: int = 0
    shared: int = 0  # as much again stays on the host, as the surroundings
    a_view: int = 0  # for each view of a batch, beside its image


class Method(Protocol):
    @property
    def name(self) -> str:
        """As `reconstruction.method` has it."""

    @property
    def sampling(self) -> Sampling: ...

    @property
    def grid(self) -> Grid:
        """Of the output."""

    @property
    def support(self) -> Support: ...

    @property
    def boxes(self) -> Sequence[Grid]:
        """Those on which sums lie. A checkpoint is of no use with any others."""

    @property
    def halo(self) -> int:
        """About how many slices a piece computes on each side of its own."""

    @property
    def indivisible(self) -> str | None:
        """Why the volume must be one piece, if it must."""

    @property
    def sufficient_views(self) -> int: ...

    def needs(self, slices: int, threads: int) -> Needs:
        """The most that a piece of this many slices takes. For 0, only `shared` and `a_view`."""

    def shared(self, backend: Backend) -> Sum | None: ...

    def surroundings(self, backend: Backend, sums: list[np.ndarray]) -> Any:
        """For `Piece.advance`, from the shared volumes of all views, which may be overwritten."""

    def piece(self, backend: Backend, slices: range, state: State) -> Piece:
        """With volumes of zeros. `state` is empty, or else that of a checkpoint to fill them."""

    def summary(self) -> Rows:
        """Of the geometry."""

    def figures(self) -> dict[str, float]:
        """The numbers of the summary, in millimetres and degrees."""

    def cautions(self) -> list[str]:
        """What in the geometry will spoil the result."""

    def outcome(self, states: Sequence[State]) -> Rows:
        """What to say of the finished pieces, from the bottom up."""
