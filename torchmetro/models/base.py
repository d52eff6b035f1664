"""What every model offers to users, and the contract that it keeps with the other layers."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..data.containers import is_named_row, is_plain_numbers
from ..data.one_hot import OneHotCoding
from ..data.schema import Schema, decode_columns
from ..data.shapes import flatten_rows
from ..data.tables import read_table, working_dtype
from ..runtime.checks import whole_number
from ..runtime.devices import Placements, on_host, usable_device
from ..runtime.noise import generator, resolve_seed
from ..runtime.precision import full_precision
from ..typing import AnyTable, NumbersLike, TableLike
from .conditional_law import ConditionalLaws
from .engine import Engine, EngineRequest
from .example import check_density_at_example, read_example
from .factor_law import FactorLaws
from .factors import Factor, edges_within, sum_of_terms
from .placed_supports import PlacedSupports, exact_states
from .placement import KEEP_ON_HOST, builds_model
from .reloading import brings_change, take_over
from .report import FitReport
from .storage import built_in_family, save
from .support import (
    Real,
    Rounded,
    Support,
    inside,
    per_variable,
    rounded_in_float32,
    some_value,
)
from .tuning import Scales, estimate_scales, pair_covariances, roughly

if TYPE_CHECKING:
    import networkx as nx

_PILOT_CELLS = 2**20
AnyModel = TypeVar("AnyModel", bound="Model")


class Model(nn.Module):
    """The law of a row, and the base of every family. It is an `nn.Module`, so `.to(device)` moves it.

    Users call `log_prob`, `sample`, `covariance` and `save`. The methods from `factorise` on are the contract
    for contributors of a family, and their argument types are internal.

    Args:
        p: The number of variables.
        support: One for all variables, or one each; by default `Real()`. It is kept as a tuple of p.

    Attributes:
        fit_report: What `fit` tried and chose, or None if the model was not fitted.
        example: A row of positive density that the user gave, or None. Searches for the mass start there.

    Examples:
        >>> model = tm.GaussianChain([0.5, 0.5])
        >>> model.p, list(model.graph.edges), model.sample(4, seed=0).shape
        (3, [(0, 1), (1, 2)], torch.Size([4, 3]))
    """

    device_anchor: Tensor
    fit_report: FitReport | None = None
    example: Tensor | None = None  # (p,) float64. It is no buffer, so it stays on the CPU.
    one_hot: OneHotCoding | None = None  # if so, the channels of a position only move together
    finds_device = False  # whether its constructor settles where it goes
    reloads = 0  # how many times `load_state_dict` has made a built-in family again
    _has_load_hook = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # The constructor of a user's own subclass keeps the user's default device.
        if "__init__" in vars(cls) and cls.__module__.startswith("torchmetro."):
            cls.__init__ = builds_model(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, p: int, support: Support | Sequence[Support] | None = None) -> None:
        super().__init__()
        self.p = whole_number("p", p, 1)
        self.support = per_variable(support, self.p)
        self.schema = Schema(None, (None,) * self.p)
        self.register_buffer("device_anchor", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        """Where the model's parameters are."""
        return self.device_anchor.device

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """The column names of the data frame that the model was fitted to, if any."""
        return self.schema.names

    @cached_property
    def graph(self) -> nx.Graph:
        """The graph over 0..p-1 on which the density factors. A hidden variable makes it complete."""
        import networkx as nx

        graph = nx.empty_graph(self.p)
        graph.add_edges_from(self.graph_edges().tolist())
        return graph

    @on_host
    def log_prob(self, x: TableLike | NumbersLike) -> Tensor:
        """The log-density, up to a constant.

        Args:
            x: Rows, of shape (..., p), or (n, ...) with p entries in each. A model that was fitted to rows
                with several axes takes those in the same order.

        Returns:
            One value for each row, which is `-inf` outside the support.
        """
        if is_named_row(x, self.names):
            return self.log_prob(cast(Any, x).to_frame().T)[0]
        if not is_plain_numbers(x):
            x = read_table(x, self.schema).values
        x = x if isinstance(x, Tensor) else torch.tensor(np.ascontiguousarray(x))
        return self.flat_log_prob(flatten_rows(x, self.p, self.schema.shape))

    @on_host
    def sample(self, n: int, seed: int | None = None, *, dtype: torch.dtype | None = None) -> AnyTable:
        """Simulate independent rows.

        Most families are drawn exactly, as is a finite model with a junction tree of up to 2^25 cells.
        Otherwise each row ends a Markov chain: Swendsen-Wang for `Ising` and `Potts`, Gibbs sweeps for
        `GibbsGrid`, and for your own density self-tuning Metropolis, with Hamiltonian moves if it can.

        Args:
            n: The number of rows.
            seed: Fixes them.
            dtype: By default torch's default for a tensor, and float64 for a data frame.

        Returns:
            An (n, p) tensor on the model's device, or a data frame if the model was fitted to one. If it was
            fitted to images or sequences, each row has their shape.
        """
        with full_precision(self.device):
            rows = self.simulate(whole_number("n", n), generator(resolve_seed(seed), "simulate"))
        if self.names is None:
            if self.schema.shape is not None:
                rows = rows.unflatten(1, self.schema.shape)
            return rows.to(self.device, dtype or torch.get_default_dtype())
        import pandas as pd

        columns = decode_columns(rows.to(dtype or torch.float64).numpy(), self.schema)
        return pd.DataFrame(dict(enumerate(columns))).set_axis(list(self.names), axis=1)

    @on_host
    def covariance(self) -> Tensor:
        """The (p, p) float64 covariance matrix: a closed form, or else from one long seeded simulation."""
        self.refresh()
        if type(self).covariance_entries is Model.covariance_entries:
            return self._simulated_covariance.to(self.device, copy=True)
        return torch.as_tensor(self.covariance_entries(*np.indices((self.p, self.p))), device=self.device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load` reads.

        Args:
            path: The file, which is replaced only once the new one is complete.

        Raises:
            TypeError: If the model holds your own functions, or a name or label that is not a string, a
                number, a boolean, None or a tuple of those.
            OSError: If the file cannot be written.
        """
        save(self, path)

    def __repr__(self) -> str:
        if self.fit_report is None:
            return super().__repr__()
        return f"{type(self).__name__}({self.extra_repr()})\n{self.fit_report}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to` ends up here. A device is refused before part of the model has moved there."""
        usable_device(fn(self.device_anchor).device, KEEP_ON_HOST)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """`load_state_dict` ends up here, before it loads the submodules. A hook runs after those."""
        if built_in_family(self) is not None and brings_change(self, state, prefix):
            vars(self)["_load_errors"] = arguments[-1]  # torch raises whatever is in this list at the end
            if not self._has_load_hook:
                self._has_load_hook = True
                self.register_load_state_dict_post_hook(_after_loading)
        super()._load_from_state_dict(state, prefix, *arguments)

    def extra_repr(self) -> str:
        return f"p={self.p}"

    # The contract: what a family implements, and all that the other layers ask of a model.

    def factorise(self) -> Sequence[Factor] | None:
        """The terms of the log-density, or None if it has none and defines the next two methods instead."""
        return None

    def flat_log_prob(self, x: Tensor) -> Tensor:
        """(..., p) -> (...), for any values. Unlike `log_prob`, it takes no other axis for part of a row."""
        x = self.as_floats(x.to(self.device))
        # A potential is never trusted outside the support, so it is not even called there.
        if x.is_cpu:
            allowed = inside(x, self.support)
            safe = torch.where(allowed, x, x.new_tensor(self._any_values))
        else:
            supports = self._supports_like(x)
            allowed = supports.inside(x)
            safe = supports.made_safe(x, allowed)
        return self.unchecked_log_prob(safe).masked_fill(~allowed.all(-1), -math.inf)

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        """(..., p) -> (...), for float32 or float64 values inside the supports."""
        return sum_of_terms(self._all_factors(), x)

    def graph_edges(self) -> np.ndarray:
        """The graph's edges as an (E, 2) int64 array. Repeats are allowed, loops are not."""
        return edges_within(self._all_factors())

    def neighbours(self, cells: Tensor) -> Tensor:
        """The (n, p) mask `cells`, on the CPU, with each row's neighbours of those cells added."""
        from scipy.sparse import coo_array

        edges = self.graph_edges()
        graph = coo_array((np.ones(len(edges), np.float32), edges.T), shape=(self.p, self.p))
        return cells | torch.from_numpy(cells.numpy() @ (graph + graph.T).tocsr() > 0)

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        """(n, p) float64 rows on the CPU, with `rng` as the only source of chance."""
        raise NotImplementedError

    def make_engine(self, request: EngineRequest) -> Engine:
        """What draws this model's knockoffs: the sweep, unless the family knows a better way."""
        return request.sweep(self)

    def given(self, x: Tensor) -> ConditionalLaws:
        """The law of any unit of the (n, p) float64 rows x, given the rest of its row."""
        factors = self.factorise()
        if factors is None:
            return ConditionalLaws(x, self.unchecked_log_prob)
        return FactorLaws(x, self.support, factors)

    def point_masses(self) -> Rounded:
        """The values of real columns that have a probability, each list with the columns that have it."""
        return []

    def exact_values(self) -> Rounded:
        """The values that a row may have exactly though float32 rounds them: states, ends, point masses."""
        return rounded_in_float32(self.support, ends=True) + self.point_masses()

    def refresh(self) -> Hashable:
        """Catch up with changes that the user has made. Returns a value that differs once the law does."""
        return self.reloads

    def inner_models(self) -> Sequence[Model]:
        """The simpler models, over the same p columns, from whose knockoffs this one's are made."""
        return ()

    def check_trace(
        self, x: Tensor, positions: Tensor | range | None, term_sizes: Tensor | None = None
    ) -> None:
        """Raise ValueError if factors that were traced from a function differ from it at some of these rows.

        Args:
            x: The (n, p) rows that are about to be sampled, on any device and of any dtype.
            positions: Their numbers in the user's table, or None if they were simulated.
            term_sizes: The absolute value of each row's largest term, if that is known.
        """
        for inner in self.inner_models():
            inner.check_trace(x, positions)

    def set_example(self, example: NumbersLike | None) -> None:
        """Check the user's `example` of a row, if any, and keep it. Call this once the density is defined."""
        if example is None:
            return
        row = read_example(example, self.support)
        if self.device.type != "meta":
            with torch.no_grad(), full_precision(self.device):
                # Twice, because a function may squeeze away the axis of a single row.
                log_density = self.unchecked_log_prob(row.repeat(2, 1).to(self.device))[0]
            check_density_at_example(float(log_density))
        self.example = row
        self.forget_simulations()

    def log_normaliser(self) -> float:
        """The logarithm of the total mass of `log_prob`. Only mixtures and `fit` need it."""
        raise NotImplementedError

    def saved_arguments(self) -> dict[str, Any]:
        """The keyword arguments from which `from_saved` rebuilds this model. Only `save` needs them."""
        raise NotImplementedError

    @classmethod
    def from_saved(cls, **arguments: Any) -> Self:
        """The model that gave these `saved_arguments`."""
        return cls(**arguments)

    def follow_loaded_state(self) -> None:
        """Make the model again from its buffers, as `reloading.py` explains."""
        family = cast(type[Model], built_in_family(self))
        self.reloads += 1
        take_over(self, family.from_saved(**self.loaded_arguments()).to(self.device))

    def loaded_arguments(self) -> dict[str, Any]:
        """`saved_arguments`, read from the buffers. A family that saves other arrays overrides it."""
        return self.saved_arguments()

    # Tuning comes from the model alone, never from the rows being sampled. Override it with closed forms.

    def pilot(self) -> Tensor:
        """Some thousand simulated rows (float64, CPU), the same every time. Never write to them."""
        return self._pilot_rows

    def tuning_scales(self) -> Scales:
        """The rough location and spread of each variable; by default the pilot's."""
        return self._pilot_scales

    def covariance_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of variable `first[i]` with `second[i]`; by default the pilot's."""
        return pair_covariances(self.pilot(), first, second)

    def forget_simulations(self) -> None:
        """Drop the pilot and what came of it, once the law has changed."""
        for name in ("_pilot_rows", "_pilot_scales", "_simulated_covariance"):
            vars(self).pop(name, None)

    def as_floats(self, x: Tensor) -> Tensor:
        """A (..., p) table in the type to compute in: float32 only if that holds it and the supports."""
        return exact_states(x, self._rounded) if self._rounded else x.to(working_dtype(x))

    def _supports_like(self, x: Tensor) -> PlacedSupports:
        key = x.device, x.dtype
        if key not in self._placed_supports:
            with torch.inference_mode(False):  # a later call may use autograd
                self._placed_supports[key] = PlacedSupports(self.support, x)
        return self._placed_supports[key]

    def _all_factors(self) -> Sequence[Factor]:
        if (factors := self.factorise()) is None:
            raise NotImplementedError(
                f"{type(self).__name__} must define factorise, or unchecked_log_prob and graph_edges."
            )
        return factors

    # Caches are plain attributes, so they are copied and pickled with the model and stay on the CPU.

    @cached_property
    def _pilot_rows(self) -> Tensor:
        with roughly():
            return self.simulate(min(4096, max(64, _PILOT_CELLS // self.p)), generator(0, "pilot"))

    @cached_property
    def _pilot_scales(self) -> Scales:
        continuous = torch.tensor([isinstance(support, Real) for support in self.support])
        return estimate_scales(self.pilot(), self.graph_edges(), continuous)

    @cached_property
    def _simulated_covariance(self) -> Tensor:
        # With fewer rows than a multiple of p, the smallest eigenvalues would come out far too small.
        n = max(10 * self.p, min(100_000, 8 * _PILOT_CELLS // self.p))
        return torch.cov(self.simulate(n, generator(0, "covariance")).T).reshape(self.p, self.p)

    @cached_property
    def _placed_supports(self) -> Placements:
        return Placements()

    @cached_property
    def _rounded(self) -> Rounded:
        return rounded_in_float32(self.support)

    @cached_property
    def _any_values(self) -> list[float]:
        return [some_value(support) for support in self.support]


@on_host
def _after_loading(model: Model, _keys: object) -> None:
    errors: list[str] | None = vars(model).pop("_load_errors", None)
    if errors is None or model.device.type == "meta":
        return
    try:
        model.follow_loaded_state()
    except ValueError as error:
        errors.append(
            f"This {type(model).__name__} cannot take the state: {error} Make the model again, and use "
            "model.save and torchmetro.load to carry a whole one."
        )


def on_device(model: AnyModel, device: torch.device) -> AnyModel:
    """`model` if it is there already, else a copy: the user's own stays where it is."""
    return model if all(b.device == device for b in model.buffers()) else copy.deepcopy(model).to(device)


def placed_copy(model: AnyModel, device: torch.device, copies: Placements) -> AnyModel:
    """`on_device`, with any copy kept among `copies` for the next time."""
    if model.device == device:
        return model
    if device not in copies:
        copies[device] = on_device(model, device)
    return copies[device]
