"""The contract between the sweep and a proposal.

A *unit* is what one step moves: a variable, or a group. A *column* is a variable. When the graph is cut,
the sweep runs on `copies` copies of the variables, one for each choice of separators: column `c * p + j` is
variable j in copy c, and units are numbered likewise. Rows are always the last axis.

A row's result must not depend on which rows stand beside it, to the last bit. So kernels use elementwise
operations, `gather`, `cumsum` and `decisions.total`, and never `sum` or a matrix product, whose rounding
varies with shape. They do not read tensors on the host, and no shape depends on a value.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from .._noise import Draws
from ..graph.elimination import Elimination
from ..models.base import Model
from ..models.support import Support


@dataclass(frozen=True)
class Setting:
    """All that a proposal may tune itself on. The rows to be sampled are not part of it."""

    model: Model
    copies: int
    members: np.ndarray  # (units, largest group): the columns of each unit, padded with -1
    elimination: Elimination  # over units; those that it leaves out are held fixed
    kinds: np.ndarray  # (units,): units of one kind have the same supports, in the same order
    trial: Callable[[Proposal], tuple[Tensor, Tensor]]  # pilot rows, and their knockoffs by a proposal

    def columns(self, units: np.ndarray) -> np.ndarray:
        columns = self.members[units]
        return columns[columns >= 0]

    def supports(self, unit: int) -> tuple[Support, ...]:
        return tuple(self.model.support[column % self.model.p] for column in self.columns(np.array(unit)))


class Lattice(NamedTuple):
    """The values that some columns may take in the tables. Point 0 is the observed value, bit for bit."""

    values: Tensor  # (size, columns, rows), all inside the supports
    log_weight: Tensor | None = None  # the same shape, added to the table; -inf bars a point


class Step(NamedTuple):
    """The inputs of G like steps that run as one."""

    table: Tensor  # (size, *later units' sizes, G, rows); the kernel may overwrite it
    observed: Tensor  # (size, G, rows): the view of `table` at the later units' observed values
    uniforms: tuple[Tensor, ...]  # `Kernel.uniforms` of (G, rows)
    extras: tuple[Tensor, ...]  # from `Kernel.extras`, (..., G, rows or 1)


class Kernel(nn.Module):
    """A proposal bound to some units that have lattices of one size.

    Keep tensors as float64 or int64 buffers: the sweep takes a copy in its own dtype and on its own device.
    """

    uniforms = 1  # random numbers that a step uses
    # If true, tables hold positive weights, each column known only up to a factor. If false, logarithms.
    takes_weights = True

    def __init__(self, units: np.ndarray, size: int) -> None:
        super().__init__()
        self.units, self.size = units, size

    def begin(self, x: Tensor, draws: Draws) -> Any:
        """Whatever `lattice` and `coupling` need, worked out before the sweep from the (columns, rows) x."""
        return x

    def lattice(self, state: Any, columns: Tensor) -> Lattice:
        """The lattices of these columns. Point i of a unit is point i of each of its columns."""
        raise NotImplementedError

    def coupling(self, state: Any, bags: Tensor) -> Tensor | None:
        """A log-term to add to the tables of the (1 + later, G) units, where a proposal looks at later ones."""
        return None

    def extras(self, state: Any, columns: Tensor, values: Tensor) -> tuple[Tensor, ...]:
        """Per-step inputs, worked out in bulk from each unit's first column and that column's lattice."""
        return ()

    def step(self, step: Step) -> tuple[Tensor, Tensor]:
        """Draw each row's move from `step.observed`, and score that move under the whole table.

        Returns the (G, rows) int64 lattice point moved to, and the (*later units' sizes, G, rows) probability
        of everything that was drawn, up to a factor that is the same along the later units' axes.
        """
        raise NotImplementedError


class Proposal:
    """How a variable moves to its knockoff. To write your own, subclass `MetropolisHastings`."""

    def _assign(self, setting: Setting) -> list[tuple[Proposal, np.ndarray]]:
        """Which proposal moves which units."""
        return [(self, setting.elimination.order)]

    def _lattice_size(self, supports: tuple[Support, ...]) -> int:
        """The lattice size of a unit with these supports. Cheap; raises ValueError if it cannot be moved."""
        raise NotImplementedError

    def _bind(self, setting: Setting, units: np.ndarray) -> list[Kernel]:
        """Kernels that share out `units`, with the sizes that `_lattice_size` promised."""
        raise NotImplementedError

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return f"<{'x'.join(map(str, np.shape(value)))} values>" if np.ndim(value) else repr(value)

        given = (f"{k}={brief(v)}" for k, v in vars(self).items() if v is not None and not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(given)})"
