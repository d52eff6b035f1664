"""The law of some columns of a hidden Markov model given the others, with the path summed out.

In the notation of `__init__.py`, the columns before j reach it through `prediction_j`, and those after it
through the *backward message*, which is proportional to P(x_{j+1}, ..., x_{p-1} | z_j = a):

    backward_{p-1}(a) = 1
    backward_j(a)     = sum_b Q_j(a, b) E_{j+1}(b, x_{j+1}) backward_{j+1}(b)

So P(x_j = x | the rest) is proportional to `sum_a prediction_j(a) E_j(a, x) backward_j(a)`. A group runs the
filter from its first column to its last.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...models.conditional_law import FamilyLaws, UnitLaw, as_index, draw_index
from ...models.support import Support
from ...runtime.noise import Noise

_TINY = torch.finfo(torch.float64).tiny
_SAFE_STEPS = 8
_SAFE_EMISSION = 1e-12


class _Recursion:
    """The (n, K) terms of `term[i + 1] = step(i, term[i])`, of which only about 2 sqrt(length) are kept.

    They are the first of each stretch, and all of the stretch that was last asked for. Going through the
    terms in order takes each step once, and in reverse order twice.
    """

    def __init__(self, first: Tensor, step: Callable[[int, Tensor], Tensor], length: int) -> None:
        self.stretch_length = math.isqrt(length) + 1
        self._step = step
        self._checkpoints = {0: first}
        # The number of a stretch, and its terms so far. The pair is replaced whole, for the sake of threads.
        self._recent: tuple[int, tuple[Tensor, ...]] = 0, (first,)

    def __getitem__(self, i: int) -> Tensor:
        wanted, offset = divmod(i, self.stretch_length)
        # Another thread may be doing the same. It can only add the same terms.
        while (known := len(self._checkpoints)) <= wanted:
            self._checkpoints[known] = self._term(known - 1, self.stretch_length)
        return self._term(wanted, offset)

    def _term(self, stretch: int, offset: int) -> Tensor:
        number, terms = self._recent
        if number != stretch:
            terms = (self._checkpoints[stretch],)
        while len(terms) <= offset:
            terms += (self._step(stretch * self.stretch_length + len(terms) - 1, terms[-1]),)
        self._recent = stretch, terms
        return terms[offset]


class _Evidence:
    """A model's parameters, with the steps of the two recursions for some rows."""

    def __init__(self, x: Tensor, transitions: Tensor, emissions: Tensor, values: Tensor) -> None:
        self.transitions = transitions
        self.by_code = emissions.transpose(1, 2).contiguous()  # (p, M, K)
        self.values = values
        self.codes = torch.bucketize(x.contiguous(), values[:-1], out_int32=True).T.contiguous()
        # A step shrinks a message by no more than the least emission, so it is seldom near underflow.
        self._rescaled_every = _SAFE_STEPS if bool(emissions.min() > _SAFE_EMISSION) else 1

    def _weighed(self, j: int, message: Tensor) -> Tensor:
        weights = self.emitted(j).mul_(message)
        return weights if j % self._rescaled_every else _normalised_(weights)

    def emitted(self, j: int) -> Tensor:
        """(n, K): the chance of the rows' own values at column j, in each state."""
        return self.by_code[j].index_select(0, self.codes[j])

    def forward(self, j: int, prediction: Tensor) -> Tensor:
        """`prediction_{j+1}`, up to a constant in each row."""
        return self._weighed(j, prediction) @ self.transitions[j]

    def backward(self, steps_from_end: int, message: Tensor) -> Tensor:
        """The backward message of the column before the one that is so far from the end."""
        j = len(self.by_code) - 1 - steps_from_end
        return self._weighed(j, message) @ self.transitions[j - 1].T


class PathLaws(FamilyLaws):
    """The laws of the (n, p) rows x, under the model with these parameters."""

    def __init__(
        self,
        x: Tensor,
        supports: Sequence[Support],
        initial: Tensor,
        transitions: Tensor,
        emissions: Tensor,
        values: Tensor,
    ) -> None:
        self.supports = supports
        n, p = x.shape
        self._evidence = _Evidence(x, transitions, emissions, values)
        self._predictions = _Recursion(initial.expand(n, -1), self._evidence.forward, p)
        self._backward_from_end = _Recursion(x.new_ones(n, len(initial)), self._evidence.backward, p)

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        """The rows, made again from their codes. A genome's would take most of the budget."""
        return self.observed(np.arange(len(self.supports)))

    def observed(self, columns: np.ndarray) -> Tensor:
        codes = self._evidence.codes
        return self._evidence.values[codes.index_select(0, as_index(columns, codes))].T

    def _backward(self, j: int) -> Tensor:
        return self._backward_from_end[len(self.supports) - 1 - j]

    def unit(self, columns: np.ndarray) -> UnitLaw:
        own = columns.tolist()
        return _PathLaw(self._evidence, own, self._predictions[own[0]], self._backward(own[-1]))

    def each_alone(self, columns: np.ndarray, values: Tensor) -> Tensor:
        evidence = self._evidence
        codes = torch.bucketize(values.T.contiguous(), evidence.values[:-1])
        emissions = evidence.by_code[as_index(columns, codes)[:, None], codes]  # (c, values, K)
        masses = [
            own @ (self._predictions[j] * self._backward(j)).T
            for j, own in zip(columns.tolist(), emissions, strict=True)
        ]
        return torch.stack(masses, 1).log_()

    def row_bytes(self) -> int:
        states = self._evidence.by_code.shape[2]
        return 4 * len(self.supports) + 8 * states * 4 * self._predictions.stretch_length


class _PathLaw(UnitLaw):
    """A unit, with the prediction at its first column and the backward message at its last."""

    def __init__(self, evidence: _Evidence, columns: list[int], prediction: Tensor, backward: Tensor) -> None:
        self._evidence = evidence
        self._columns = columns
        self._member_at = {j: member for member, j in enumerate(columns)}
        self._span = range(columns[0], columns[-1] + 1)
        self._prediction = prediction
        self._backward = backward

    def _filter(self, emitted: Callable[[int, Tensor], Tensor]) -> Tensor:
        """The log-probability of the span, where `emitted(j, prediction_j)` stands for E_j in the unit."""
        log_mass = self._backward.new_zeros(())
        prediction = self._prediction
        for j in self._span:
            is_own = j in self._member_at
            belief = prediction * (emitted(j, prediction) if is_own else self._evidence.emitted(j))
            if j == self._span[-1]:
                break
            log_mass = log_mass + belief.sum(-1).log()
            prediction = _normalised_(belief) @ self._evidence.transitions[j]
        return log_mass + (belief * self._backward).sum(-1).log()

    def log_density(self, values: Tensor, member: int | None = None) -> Tensor:
        codes = torch.bucketize(values.contiguous(), self._evidence.values[:-1])
        return self._filter(lambda j, _: self._evidence.by_code[j][codes[..., self._member_at[j]]])

    def log_mass(self) -> Tensor:
        return self._filter(lambda _, prediction: torch.ones_like(prediction))

    def draw(self, count: int, noise: Noise) -> Tensor:
        """Each column in turn, given those drawn before it and with the later ones summed out."""
        evidence = self._evidence
        backward = {self._span[-1]: self._backward}  # at the unit's columns, whose values it leaves out
        message = self._backward
        for j in reversed(self._span[1:]):
            if j not in self._member_at:
                message = _normalised_(evidence.emitted(j).mul_(message))
            message = message @ evidence.transitions[j - 1].T
            if j - 1 in self._member_at:
                backward[j - 1] = message

        codes = []

        def draw_column(j: int, prediction: Tensor) -> Tensor:
            weights = (prediction * backward[j]) @ evidence.by_code[j].T
            uniform = noise.child(j).uniform(count, torch.float64)
            codes.append(draw_index(weights.movedim(-1, 0).log(), uniform))
            return evidence.by_code[j][codes[-1]]

        self._filter(draw_column)
        return evidence.values[torch.stack(codes, -1)]


def _normalised_(weights: Tensor) -> Tensor:
    return weights.div_(weights.sum(-1, keepdim=True).clamp_min_(_TINY))
