"""Check that a black-box density is positive, and factors over the graph that it came with.

If no edge joins the sets A and B, then moving both changes the log-density by the sum of what moving each
does. The probe tests that on many pairs of sets, and halves a failing pair down to two variables.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...data.noise import generator
from ...graph.adjacency import adjacency
from ...models.base import Model
from ...simulation.general import show_values
from ...simulation.search import first_guess, locate, locate_jointly, surroundings
from ...simulation.target import Target

_MOST_LOCATED_SINGLY = 128
_CELLS = 2**17  # in one batch of tests
_SAFETY = 8  # rounding errors allowed in one mixed difference
_REPLICATES = 32


@torch.no_grad()
def probe(model: Model, epsilon: float) -> None:
    """Raise ValueError on a fault. `epsilon` is the precision that `model` computes in."""
    _Probe(model, epsilon).run()


class _Probe:
    def __init__(self, model: Model, epsilon: float) -> None:
        self.p, self.epsilon = model.p, epsilon
        self.target, self.rng = Target(model), generator(0, "probe")
        self.adjacency = adjacency(model.p, model.graph_edges())
        guess = first_guess(self.target, 1)
        singly = model.p <= _MOST_LOCATED_SINGLY
        self.place = locate(self.target, guess, 1e7) if singly else locate_jointly(self.target, guess)

    def run(self) -> None:
        self._check_positive(self._points(min(1024, max(32, _CELLS // self.p)), 1.0))
        # Far points magnify polynomial terms, and reach variables on other scales than the one found.
        numeric = not self.target.coordinates.label.all()
        for stretch in (1.0, 30.0, 1e3, 1e6) if numeric else (1.0, 1.0):
            for first, second in self._sets():
                x, y = self._points(2 * first.shape[1], stretch).chunk(2, 1)
                excess = self._excess(x, y, first, second)
                for i in excess.argsort(descending=True)[: min(2, int((excess > 1).sum()))].tolist():
                    self._pursue(x[:, [i]], y[:, [i]], first[:, [i]], second[:, [i]], stretch)

    def _points(self, n: int, stretch: float) -> Tensor:
        coordinates = self.target.coordinates
        x = coordinates.values(surroundings(self.target, self.place, n, self.rng, stretch))[0]
        if coordinates.low.isinf().all() and coordinates.high.isinf().all():
            return x
        # Rounding must not carry a point onto the end of an interval.
        rounded = x.float() if self.epsilon > 1e-10 else x
        return torch.where(coordinates.interior(rounded), x, coordinates.values(self.place.centre)[0])

    def _check_positive(self, x: Tensor) -> None:
        log_prob = self.target.log_prob(x)
        for row in (~(log_prob < math.inf)).nonzero()[:1, 0]:
            raise ValueError(
                f"log_prob returned {float(log_prob[row])} at {show_values(x[:, row])}. It must be finite "
                "everywhere in the supports; narrow them with support= if it cannot be."
            )
        for row in log_prob.isinf().nonzero()[:1, 0]:
            raise ValueError(
                f"log_prob is -inf at {show_values(x[:, row])}, inside the supports. Knockoffs from a "
                "LogDensity are only valid if its density is never zero. State bounds on single variables "
                "with support=, and write constraints among variables in a FactorGraph, which is exact "
                "under them."
            )
        if ((self.target.log_prob(x) - log_prob).abs() > 1e-3 * (1 + log_prob.abs())).any():
            raise ValueError(
                "log_prob gave two answers for the same values. Remove its randomness; if it is a network "
                "with dropout, call its eval() first."
            )

    def _sets(self) -> Iterator[tuple[Tensor, Tensor]]:
        """(p, tests) masks of A and B. Some test almost surely splits any two non-neighbours."""
        degree = np.diff(self.adjacency.indptr)
        # A random A of density 1 / (d + 2) serves variables of degree up to d. The others get a test each.
        limits = np.r_[-1, np.unique(degree)]
        random_tests = 12 * (limits + 2) * (limits >= 0)
        best = np.argmin(random_tests + self.p - np.searchsorted(np.sort(degree), limits, side="right"))
        plan = torch.from_numpy(np.r_[np.flatnonzero(degree > limits[best]), np.full(random_tests[best], -1)])
        # Repeats at other points catch interactions that show at few values.
        plan = plan.repeat(min(128, max(1, _CELLS // (self.p * len(plan)))))
        for single in plan.split(max(8, _CELLS // self.p)):
            drawn = torch.rand(self.p, len(single), generator=self.rng) < 1 / (limits[best] + 2)
            drawn &= torch.from_numpy(degree <= limits[best])[:, None] & (single < 0)
            first = drawn | (torch.arange(self.p)[:, None] == single)
            yield first, ~first & torch.from_numpy(self.adjacency @ first.float().numpy() == 0)

    def _differences(self, x: Tensor, y: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The mixed differences of moving from x to y on two sets, and what rounding could make of zero."""
        corners = [x, x.where(~first, y), x.where(~second, y), x.where(~(first | second), y)]
        try:
            values = self.target.log_prob(torch.cat(corners, 1)).view(4, -1)
        except (ValueError, torch.linalg.LinAlgError):  # an overflow at far points proves nothing
            values = x.new_full((4, corners[1].shape[1]), math.nan)
        a, b, c, d = values
        # Terms of order one may cancel in the sum, and still leave their rounding errors.
        return (a - b) - (c - d), _SAFETY * self.epsilon * (values.abs().amax(0) + math.sqrt(self.p))

    def _excess(self, x: Tensor, y: Tensor, first: Tensor, second: Tensor) -> Tensor:
        difference, tolerance = self._differences(x, y, first, second)
        return (difference.abs() / tolerance).nan_to_num(0, 0)

    def _pursue(self, x: Tensor, y: Tensor, first: Tensor, second: Tensor, stretch: float) -> None:
        while first.sum() > 1 or second.sum() > 1:
            if first.sum() < second.sum():
                first, second = second, first
            half = first & (first.cumsum(0) <= first.sum() // 2)
            # A set's difference is that of one half, plus that of the other once the first has moved.
            starts, halves = torch.cat([x, x.where(~half, y)], 1), torch.cat([half, first & ~half], 1)
            worse = self._excess(starts, y, halves, second).argmax()
            x, first = starts[:, worse, None], halves[:, worse, None]
        if self._is_real(x, y, first, second, stretch):
            i, j = sorted(int(mask.nonzero()[0, 0]) for mask in (first, second))
            raise ValueError(
                f"log_prob does not factor over the graph: variables {i} and {j} interact, but the edge "
                f"({i}, {j}) is missing. Add it to the graph. If rounding causes this, use float64."
            )

    def _is_real(self, x: Tensor, y: Tensor, first: Tensor, second: Tensor, stretch: float) -> bool:
        """An interaction is the same at points close by, and rounding is not."""
        real, others = self.target.coordinates.real, self._points(_REPLICATES, stretch)
        # One so faint that rounding could repeat it must outlast any change in the other variables.
        faint = self._differences(x, y, first, second)[0].abs() < 30 * math.sqrt(self.epsilon)
        chance = 1.0 if faint else min(0.1, 2 / self.p) * ~real
        redrawn = (torch.rand(others.shape, generator=self.rng) < chance) & ~(first | second)
        x, y = (torch.where(real, end.lerp(others, 0.02), end) for end in (x, y))
        difference, tolerance = self._differences(x.where(~redrawn, others), y, first, second)
        typical = difference.median()
        # What cancellation leaves is a few units of a power of two.
        unit = torch.exp2(typical.abs().log2().floor() - 1)
        if faint and (typical - unit * (typical / unit).round()).abs() < min(tolerance.median(), unit / 50):
            return False
        scatter = (difference - typical).abs().quantile(0.75)
        return bool(typical.abs() > tolerance.median() / 2 + 4 * scatter)
