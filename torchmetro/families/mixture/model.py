"""Mixtures, whose hidden variable is the component that a row came from."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...data.schema import Schema
from ...models.base import Model
from ...models.conditional_law import ConditionalLaws
from ...models.engine import Rows
from ...models.placed_supports import exact_states
from ...models.storage import register
from ...models.support import Finite, Integers, Real, Rounded, Support
from ...runtime.calls import kept_for_call
from ...runtime.devices import host_default
from ...runtime.noise import Noise
from ...runtime.readback import read_on_host
from ...runtime.transfers import to_device
from ...typing import NumbersLike
from ..hidden import Draw, HiddenModel, categorical
from ..parameters import normalised_law, number, numbers
from .conditional import MixtureLaws, at_point_masses


@register
class Mixture(HiddenModel):
    """A row comes from `components[k]` with probability `weights[k]`.

    The sampler's options apply to every component, and its `width`, `table_size` and `held_share` are the
    largest. Rows are sorted by component on the host. A mixture can be saved if its components can.

    Args:
        components: Models over the same columns, mixtures included. Supports may differ, as in zero
            inflation: of the components that allow a row, those take it in which the most of its values
            are discrete or point masses.
        weights: One probability per component.
        log_normalisers: For each component, the logarithm of the total mass of its `log_prob`, or None where
            it knows its own. A `LogDensity` does not, nor a `FactorGraph` or grid that is continuous or too
            wide to sum. A wrong value gives invalid knockoffs, so make a new mixture if training changes it.

    Examples:
        >>> model = tm.Mixture([tm.Gaussian(-5, [[1]]), tm.Gaussian(5, [[1]])], [0.2, 0.8])
        >>> round((model.sample(2000, seed=0) > 0).float().mean().item(), 1)
        0.8
    """

    weights: Tensor
    log_normalisers: Tensor
    _log_offsets: Tensor
    _laws: Hashable = None  # of the components, at the last `refresh`

    def __init__(
        self,
        components: Sequence[Model],
        weights: NumbersLike,
        *,
        log_normalisers: Sequence[float | None] | None = None,
    ) -> None:
        components = _checked_components(components)
        columns = list(zip(*(component.support for component in components), strict=True))
        unions = {supports: _union(supports) for supports in set(columns)}
        super().__init__(components[0].p, [unions[supports] for supports in columns])
        self.schema = _shared_schema(components)
        self.components = nn.ModuleList(components)
        self.register_buffer("weights", _checked_weights(weights, len(components)))
        self.register_buffer("log_normalisers", _log_normalisers(components, log_normalisers))
        # The components that know their own total mass, with the law that each had when it was summed.
        self._summed_laws = {
            k: component.refresh()
            for k, component in enumerate(components)
            if log_normalisers is None or log_normalisers[k] is None or isinstance(component, Mixture)
        }
        self._note_offsets()
        leaves, log_offsets = zip(*self._leaves(), strict=True)
        self.register_buffer("_log_offsets", torch.tensor(log_offsets, dtype=torch.float64), persistent=False)
        self._discrete_columns = [sum(not isinstance(one, Real) for one in leaf.support) for leaf in leaves]

    def extra_repr(self) -> str:
        counts = Counter(type(component).__name__ for component in self.components)
        return f"p={self.p}, components={' + '.join(f'{count} {name}' for name, count in counts.items())}"

    def refresh(self) -> Hashable:
        self._update_masses()
        laws = super().refresh()
        if laws != self._laws:
            self._laws = laws
            self.forget_simulations()
        return laws

    def _update_masses(self) -> None:
        """Sum again each component whose law has changed, as it does when a factor is trained."""
        for k, summed_law in self._summed_laws.items():
            component = self.components[k]
            assert isinstance(component, Model)
            law = component.refresh()
            if law == summed_law:
                continue
            masses = self.log_normalisers.tolist()
            with host_default(), suppress(NotImplementedError):  # the user gave it, and answers for it
                masses[k] = component.log_normaliser()
            self.log_normalisers = self.log_normalisers.new_tensor(masses)
            self._note_offsets()
            self._log_offsets = self._log_offsets.new_tensor([offset for _, offset in self._leaves()])
            self._summed_laws[k] = law

    def _note_offsets(self) -> None:
        """Keep on the host what is added to each component's `log_prob`, since every block asks for it."""
        self._offsets: list[float] = (self.weights.log() - self.log_normalisers).tolist()

    def _leaves(self) -> Iterator[tuple[Model, float]]:
        """The components that can occur, nested mixtures opened, with what to add to each `log_prob`."""
        for component, offset in zip(self.components, self._offsets, strict=True):
            assert isinstance(component, Model)
            if offset == -math.inf:
                continue
            if isinstance(component, Mixture):
                yield from ((leaf, offset + inner) for leaf, inner in component._leaves())
            else:
                yield component, offset

    def _log_joint(self, x: Tensor) -> Tensor:
        """(..., p) -> (..., leaves): the log-density of the row together with each leaf.

        In float64, so that rounding, which varies with the number of rows, does not sway a draw from it.
        """
        densities = []
        mass_counts = {}  # how many of a row's values are point masses, for each leaf that has any
        for k, leaf in enumerate(self.inner_models()):
            rows = exact_states(x, [] if x.dtype == torch.float64 else leaf.exact_values())
            densities.append(leaf.flat_log_prob(rows).to(x.device))
            if leaf.point_masses():
                mass_counts[k] = at_point_masses(leaf, rows).sum(-1)
        terms = torch.stack(densities, -1) + self._log_offsets
        if len(set(self._discrete_columns)) == 1 and not mass_counts:
            return terms
        # A point mass outweighs any density, so of the leaves that allow a row the most discrete made it.
        discrete_columns = to_device(torch.tensor(self._discrete_columns, device="cpu"), x.device)
        rank = discrete_columns.expand_as(terms).clone()
        for k, count in mass_counts.items():
            rank[..., k] += count
        rank.masked_fill_(terms == -math.inf, -1)
        return terms.masked_fill(rank < rank.amax(-1, keepdim=True), -math.inf)

    def unchecked_log_prob(self, x: Tensor) -> Tensor:
        done_in_this_call = kept_for_call(self)
        if not done_in_this_call:  # looking for a change in a user's component waits for the device
            self._update_masses()
            done_in_this_call["masses"] = True
        return self._log_joint(x).logsumexp(-1).to(x.dtype)

    def log_normaliser(self) -> float:
        return 0.0

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        labels = categorical(self.weights.cpu(), torch.rand(n, generator=rng, dtype=torch.float64))
        rows = torch.empty(n, self.p, dtype=torch.float64)
        for k in labels.unique().tolist():
            component, chosen = self.components[k], labels == k
            assert isinstance(component, Model)
            rows[chosen] = component.simulate(int(chosen.sum()), rng)
        return rows

    def saved_arguments(self) -> dict[str, Any]:
        return {
            "components": list(self.components),
            "weights": self.weights,
            "log_normalisers": self.log_normalisers.tolist(),
        }

    @classmethod
    def from_saved(cls, **arguments: Any) -> Self:
        model = cls(**arguments)
        # The arguments do not tell which masses were given, so any is summed again if its law changes.
        model._summed_laws = {k: one.refresh() for k, one in enumerate(arguments["components"])}
        return model

    def follow_loaded_state(self) -> None:
        self._update_masses()  # the state may have been taken since a component was trained
        super().follow_loaded_state()

    def given(self, x: Tensor) -> ConditionalLaws:
        return MixtureLaws(x, self.support, list(self._leaves()))

    def exact_values(self) -> Rounded:
        return list({repr(own): own for leaf in self.inner_models() for own in leaf.exact_values()}.values())

    def inner_models(self) -> Sequence[Model]:
        return [leaf for leaf, _ in self._leaves()]

    def draw_hidden(self, x: Tensor, noise: Noise) -> Tensor:
        return categorical(self._log_joint(x).softmax(-1), noise.uniform(1, torch.float64)[0])

    def knockoffs_given(self, hidden: Tensor, rows: Rows, inner: Sequence[Draw], held: Tensor) -> Tensor:
        # The shapes of the components' blocks depend on the labels. `meta` has none, so it deals rows out.
        labels = torch.arange(len(hidden)) % len(inner) if hidden.is_meta else read_on_host(hidden)
        members = {k: (labels == k).nonzero()[:, 0] for k in labels.unique().tolist()}
        parts = [inner[k](*rows.take(own)) for k, own in members.items()]
        place_of_row = torch.cat(list(members.values())).argsort()
        return torch.cat(parts, 1).index_select(1, to_device(place_of_row, hidden.device))

    def row_bytes(self) -> int:
        return 8 * (8 * self.p + 4 * len(self._log_offsets))


def _checked_components(components: Sequence[Model]) -> list[Model]:
    if not isinstance(components, Sequence | nn.ModuleList) or not len(components):
        raise ValueError("components must be a list of one or more models.")
    for k, component in enumerate(components):
        if not isinstance(component, Model):
            raise TypeError(f"components[{k}] is a {type(component).__name__}, not a torchmetro model.")
        if component.p != components[0].p:
            raise ValueError(
                f"components[{k}] has {component.p} variables and components[0] has {components[0].p}. "
                "All must describe the same columns."
            )
    return list(components)


def _checked_weights(weights: Any, count: int) -> Tensor:
    weights = numbers("weights", weights)
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}. Give one for each of the {count} components.")
    return torch.tensor(normalised_law("weights", weights))


def _shared_schema(components: Sequence[Model]) -> Schema:
    blank = Schema(None, (None,) * components[0].p)
    schemas = {component.schema for component in components} - {blank}
    if len(schemas) > 1:
        raise ValueError(
            "The components were fitted to tables with different column names or categories, so they code "
            "rows differently. Give the tables the same columns, and code categories as numbers."
        )
    return schemas.pop() if schemas else blank


def _log_normalisers(components: Sequence[Model], given: Sequence[float | None] | None) -> Tensor:
    if given is None:
        given = [None] * len(components)
    if not hasattr(given, "__len__") or len(given) != len(components):
        raise ValueError(
            f"log_normalisers must list a number or None for each of {len(components)} components."
        )
    values = []
    for k, (component, value) in enumerate(zip(components, given, strict=True)):
        try:
            values.append(
                number(f"log_normalisers[{k}]", component.log_normaliser() if value is None else value)
            )
        except NotImplementedError as error:
            raise ValueError(
                f"The total mass of components[{k}] ({type(component).__name__}) is unknown, and the "
                "mixture needs it to tell which component a row came from. Pass log_normalisers=, with the "
                "logarithm of that mass (0.0 if its log_prob is normalised) and None for the others."
            ) from error
    return torch.tensor(values, dtype=torch.float64)


def _union(supports: Sequence[Support]) -> Support:
    """The narrowest support that holds all of these."""
    if len(set(supports)) == 1:
        return supports[0]
    listed = {value for one in supports if isinstance(one, Finite) for value in one.values}
    if all(isinstance(one, Finite) for one in supports):
        return Finite(listed)
    whole = all(value.is_integer() for value in listed) and not any(isinstance(one, Real) for one in supports)
    return (Integers if whole else Real)(min(one.low for one in supports), max(one.high for one in supports))
