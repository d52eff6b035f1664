"""The sampler that users hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from ..data.columns import fixed_positions, group_labels
from ..data.tables import Table
from ..models.base import Model
from ..proposals.base import Proposal
from ..runtime.budget import DEFAULT_BUDGET, DefaultBudget
from ..runtime.checks import whole_number
from ..runtime.devices import Placements, on_host, usable_device
from ..runtime.noise import resolve_seed
from ..typing import AnyTable, ColumnsLike, GroupsLike, Holding, RowsLike, SameTable, SparseLike, TableLike
from .backend_notices import shown_backend
from .blanks import read_complete
from .conditional.draws import sample_unit
from .conditional.tables import handed_back, read_unit
from .core import SamplerCore


class SamplerOptions(TypedDict, total=False):
    """The arguments of `Metro` beside the model."""

    proposal: Proposal | None
    groups: GroupsLike | None
    fixed: ColumnsLike | None
    max_width: int | None
    device: torch.device | str | None
    memory_budget: int
    progress: bool | None
    compile: bool


class Metro(SamplerCore):
    """Samples exact knockoffs for rows drawn from `model`. Set it up once and reuse it.

    Args:
        model: The law of a row.
        proposal: How variables move. By default `SCIP` up to 32 states, and beyond that `Antithetic(0)` for a
            variable or `BlockProposal(13)` for a group, on fewer points in tables of over 32,768 cells. If a
            group has a column of over 64 values, all move by `CovarianceGuided(s="maxent")`.
        groups: For group knockoffs. A group may mix discrete and continuous columns. For a model of one-hot
            rows, each position is a group by default.
        fixed: Columns, or a mask of them, whose knockoffs are the columns themselves. They leave their group.
        max_width: Cut the graph to this width, holding different separators fixed in different rows; a grid
            becomes ribbons. By default a graph whose tables exceed 32,768 cells or `memory_budget` is cut,
            with a warning, where a wider cut would double the time and free few entries.
        device: Where to compute. By default where the model is, or where X is if the model is on the CPU.
            X may stay on the host, and blocks of rows then move there and back.
        memory_budget: Bytes of working memory, beyond the input and the output. One row's tables must fit.
            On a GPU it is a ceiling, and if it is left alone a call takes up to a quarter of what is free.
        progress: Whether to show a progress bar. By default it appears after two seconds, on a terminal or
            in a notebook.
        compile: Fuse the commonest steps with PyTorch's compiler. That delays the first call, so it suits
            long jobs. If it fails, sampling warns and goes on without it. It has no effect on
            redraws, which run as Numba loops or Triton kernels anyway.

    Attributes:
        groups (tuple | None): One label for each column.
        fixed (tuple): The positions of the fixed columns. The other arguments are kept under their names too.

    Examples:
        >>> model = tm.Ising.grid((3, 3), 0.3)
        >>> X = model.sample(100, seed=0)
        >>> Xk = tm.Metro(model, fixed=[0]).sample(X, seed=1)
        >>> (Xk == X).all(0).tolist()
        [True, False, False, False, False, False, False, False, False]
    """

    is_default = False  # whether `select` made it, and so may choose the number of copies when it is reused

    @on_host
    def __init__(
        self,
        model: Model,
        proposal: Proposal | None = None,
        *,
        groups: GroupsLike | None = None,
        fixed: ColumnsLike | None = None,
        max_width: int | None = None,
        device: torch.device | str | None = None,
        memory_budget: int = DEFAULT_BUDGET,
        progress: bool | None = None,
        compile: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            example = "LogDensity(function, p=...)" if callable(model) else "fit(X)"
            example = (
                "from_distribution(model)" if isinstance(model, torch.distributions.Distribution) else example
            )
            raise TypeError(
                f"model is a {type(model).__name__}. Pass a torchmetro model, such as torchmetro.{example}."
            )
        if not isinstance(proposal, Proposal | None):
            raise TypeError(f"proposal is {proposal!r}. Pass an instance, such as torchmetro.MultipleTry().")
        self.model, self.proposal, self.progress, self.compile = model, proposal, progress, compile
        names = model.names or range(model.p)
        self.groups = group_labels(groups, names, model.schema.shape)
        if model.one_hot is not None:
            self.groups = model.one_hot.groups(self.groups)
        self.fixed = fixed_positions(fixed, names, "the model", model.schema.shape)
        self.max_width = None if max_width is None else whole_number("max_width", max_width)
        is_default_budget = isinstance(memory_budget, DefaultBudget)
        self._budget = memory_budget if is_default_budget else whole_number("memory_budget", memory_budget, 1)
        self.device = None if device is None else usable_device(device, "Pass device='cpu'.")
        self._last_call = Placements()  # its device and dtype, which mean nothing on another machine
        self._plan(model.refresh())

    @property
    def memory_budget(self) -> int:
        """The bytes of working memory."""
        return int(self._budget)  # YAML's safe writer and `torch.load` refuse a subclass of int

    @memory_budget.setter
    def memory_budget(self, budget: int) -> None:
        self._budget = budget

    @property
    def width(self) -> int:
        """The width of the junction tree, after any cut."""
        return self._engine.width

    @property
    def table_size(self) -> int:
        """The cells per row in the largest table."""
        return self._engine.cells

    @property
    def held_share(self) -> float:
        """The share of entries that separators hold fixed."""
        return self._engine.held_share

    @overload
    def sample(
        self, X: SameTable, seed: int | None = None, *, first_row: int = 0, missing: Holding = "refuse"
    ) -> SameTable: ...
    @overload
    def sample(
        self, X: RowsLike, seed: int | None = None, *, first_row: int = 0, missing: Holding = "refuse"
    ) -> np.ndarray: ...
    @overload
    def sample(
        self,
        X: SparseLike | Mapping[Any, Any],
        seed: int | None = None,
        *,
        first_row: int = 0,
        missing: Holding = "refuse",
    ) -> AnyTable: ...
    def sample(
        self, X: TableLike, seed: int | None = None, *, first_row: int = 0, missing: Holding = "refuse"
    ) -> AnyTable:
        """Draw a knockoff of each row.

        Args:
            X: Rows with the model's columns in its order, each in a dtype that holds its whole support. A
                value outside its support and a row of zero density are refused. X is never modified.
            seed: With its position, this fixes a row's random numbers.
            first_row: The position of a batch in a larger table, so that no two batches share random numbers.
            missing: With "hold", a blank stays blank, and in its row its neighbours in the graph and their
                groups are copied. That is exact if cells are missing completely at random. A dense or
                hidden-variable model copies the whole row.

        Returns:
            A table with X's kind, shape, dtypes, device, index and columns. Unmoved entries keep their bits.
        """
        table, (knockoffs,) = self._sample(X, seed, first_row, 1, missing)
        return _like(X, table, knockoffs)

    def sample_copies(
        self,
        X: TableLike,
        copies: int,
        seed: int | None = None,
        *,
        first_row: int = 0,
        missing: Holding = "refuse",
    ) -> list[AnyTable]:
        """Draw several knockoffs, as `sample` draws one with `X`, `seed`, `first_row` and `missing`.

        A column and its copies can be permuted in any way without changing the joint law, which separate
        calls of `sample` do not achieve. Each copy lies somewhat closer to X than a lone knockoff would.

        Args:
            copies: How many. More than one needs the default proposal, `SCIP`, `BlockProposal` or
                `Antithetic(0)`, or the closed form of a dense model.

        Returns:
            That many tables, each like the result of `sample`.
        """
        table, knockoffs = self._sample(X, seed, first_row, whole_number("copies", copies, 1), missing)
        return [_like(X, table, one) for one in knockoffs]

    def sample_with_acceptance(
        self, X: TableLike, seed: int | None = None, *, first_row: int = 0
    ) -> tuple[AnyTable, AnyTable]:
        """Draw knockoffs as `sample` does with `X`, `seed` and `first_row`, and count the moves.

        Returns:
            The knockoffs.
            The share of rows in which each column moved, as a tensor, an array or a series to match X.
        """
        table, (knockoffs,) = self._sample(X, seed, first_row, 1, "refuse")
        moved = (knockoffs != table.values) & (knockoffs == knockoffs)
        return table.restore(knockoffs), table.per_column(moved.sum(0) / len(knockoffs))

    @overload
    def sample_conditional(
        self, X: Tensor, columns: ColumnsLike, draws: int, seed: int | None = None, *, first_row: int = 0
    ) -> Tensor: ...
    @overload
    def sample_conditional(
        self, X: TableLike, columns: ColumnsLike, draws: int, seed: int | None = None, *, first_row: int = 0
    ) -> np.ndarray: ...
    @on_host
    def sample_conditional(
        self, X: TableLike, columns: ColumnsLike, draws: int, seed: int | None = None, *, first_row: int = 0
    ) -> Tensor | np.ndarray:
        """Draw a column, or a group of columns, given each row's other columns.

        For every model, a row's own values and their draws are exactly exchangeable given the other columns.
        The draws are also independent for a unit of up to 4,096 states, for a larger finite group whose own
        graph is narrow, and for normal, Student-t, copula and hidden Markov models and mixtures of them.
        Any other single column is drawn by a chain that all but forgets its start, and any other group by
        Gibbs sweeps, whose draws may lean toward the row's own values.

        These are not knockoffs. The sampler's groups, fixed columns, proposal and cuts play no part.

        Args:
            X: Complete rows, as for `sample`. X is never modified.
            columns: One column or several, by name or position.
            draws: How many for each row.
            seed: With a row's position and the columns, this fixes the random numbers.
            first_row: The position of a batch in a larger table, as for `sample`.

        Returns:
            Shape (draws, n, len(columns)): a tensor with X's dtype and device if X is a tensor, and otherwise
                a NumPy array, which has labels where X has them.

        Examples:
            >>> sampler = tm.Metro(tm.Gaussian(0, [[1, 0.8], [0.8, 1]]))
            >>> drawn = sampler.sample_conditional([[0.0, 2.0]], columns=0, draws=10_000, seed=0)
            >>> drawn.shape, round(float(drawn.mean()), 1), round(float(drawn.std()), 1)
            ((10000, 1, 1), 1.6, 0.6)
        """
        draws = whole_number("draws", draws, 1)
        seed, first_row = resolve_seed(seed), whole_number("first_row", first_row)
        remedy = "Leave out those rows, since a draw is given all the other columns."
        table, filled = read_complete(X, self.model, first_row, remedy)
        unit = read_unit(columns, table.names)
        rows = self._conditional_rows(filled, torch.arange(len(table.values)) + first_row)
        memory = vars(self).setdefault("_conditional_memory", Placements())  # an older pickle has none
        drawn = table.values[:, unit].double().repeat(draws, 1, 1)
        sample_unit(rows, unit, drawn, seed, memory, self.progress)
        return handed_back(drawn, table, unit, self.model.support)

    def derive(self, **options: Unpack[SamplerOptions]) -> Metro:
        """A new sampler of the same model, with some options changed. Nothing is fitted again.

        Use it on the sampler of a selection, which may hold a model for each fold of the rows.

        Args:
            **options: Any arguments of `Metro` but the model, such as `groups` or `fixed`. The others keep
                their values.

        Returns:
            The sampler. This one is left as it is.

        Examples:
            >>> sampler = tm.Metro(tm.GaussianChain([0.9, 0.1]), fixed=[2])
            >>> grouped = sampler.derive(groups=["a", "a", "b"])
            >>> grouped.groups, grouped.fixed
            (('a', 'a', 'b'), (2,))
        """
        own = {name: getattr(self, name) for name in SamplerOptions.__annotations__}
        # Positions could be taken for the names of a frame with numbered columns, and a mask cannot.
        own["fixed"] = self._units()[1]
        own["memory_budget"] = self._budget  # which tells whether it is the default
        for name in options.keys() - own.keys():
            raise TypeError(f"A sampler has no option {name!r}. Its options are {', '.join(own)}.")
        derived = self._with_options({**own, **options})
        derived.is_default = self.is_default and derived.proposal is None
        return derived

    def _with_options(self, options: dict[str, Any]) -> Metro:
        return Metro(self.model, **options)

    def __repr__(self) -> str:
        held = f", held={self.held_share:.1%}" if self.held_share else ""
        device = self.device or self._last_call.get("device", self.model.device)
        backend = shown_backend(self._engine, self.model, device, self._last_call.get("dtype"))
        return (
            f"Metro({type(self.model).__name__}(p={self.model.p}), width={self.width}, "
            f"proposal={self._engine.describe()}, table_size={self.table_size:,}{held}, backend={backend})"
        )


def _like(X: Any, table: Table, knockoffs: Tensor) -> Any:
    """Knockoffs of `table` as the kind that X is. The other layers pass a `Table`, and get one back."""
    return X.with_values(knockoffs, table.schema) if isinstance(X, Table) else table.restore(knockoffs)
