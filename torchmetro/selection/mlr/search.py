"""The search for bends and products that the residuals call for.

A cheap score shortlists features and pairs in any of their versions. Each shape of each is then scored exactly,
given the terms that are already in the model.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from .chains import Posterior
from .terms import BEND, LINK, PRODUCT, Dictionary, Shape, Term

_LEVELS = (0.03, 0.1, 0.22, 0.35, 0.5, 0.65, 0.78, 0.9, 0.97)  # of the knots
_PAIR_SHAPES = (("line", "line"), ("squash", "squash"), ("line", "step"), ("step", "line"), ("step", "step"), ("line", "kink"), ("kink", "line"))
_SHORT_BENDS, _SHORT_PAIRS, _MOST_ADDED = 24, 96, 24
_PAIR_WORK = 3e9  # multiplications, in scoring pairs once
_CLIP = 3.0  # standard deviations; in the cheap score only
_SLACK = 2.0  # a term may enter this far below the chi-square that would pay for its prior

Candidate = tuple[Term, tuple[int, ...]]  # with the versions in which it was noticed


class Search:
    def __init__(self, dictionary: Dictionary, columns: np.ndarray) -> None:
        self._dictionary, self._columns = dictionary, columns
        values = dictionary.values
        d, count, n = values.shape
        low, high = values.min(2, keepdims=True), values.max(2, keepdims=True)
        self._bendable = ((low < values) & (values < high)).any((1, 2))
        some = values[:, :, :: 1 + count * n // 2000].reshape(d, -1)
        self._knots = np.quantile(some, _LEVELS, axis=1, method="lower").T
        self._bins = np.zeros(values.shape, np.uint8)
        for knots in self._knots.T:
            self._bins += values > knots[:, None, None]
        self._clipped = values.reshape(-1, n).clip(-_CLIP, _CLIP)
        self._clipped -= self._clipped.mean(1, keepdims=True)
        self._clipped /= np.maximum(self._clipped.std(1, keepdims=True), 1e-6)
        self._pair_norms: dict[int, np.ndarray] = {}
        self.populations = np.maximum([d, 2 * self._bendable.sum(), d * (d - 1) // 2, 1], 1)

    def propose(self, posterior: Posterior) -> list[Term]:
        """New terms, each of which nearly pays for the size of the search that found it."""
        terms, active = self._dictionary, posterior.inclusion > 0.5
        residuals = posterior.residuals / np.maximum(posterior.residuals.std(1, keepdims=True), 1e-30)
        residuals = residuals.astype(np.float32)
        known = np.isin(np.arange(len(terms.values)), terms.ends[active])
        self.populations[LINK] = max(self.populations[LINK], math.comb(int(known.sum()), 2))
        leading = posterior.versions.argmax(1)
        best = leading[terms.units]
        span = _orthonormal(terms.features[terms.rows(leading)[active]])
        residuals -= residuals @ span.T @ span

        found = np.bincount(terms.kinds[active], minlength=4)
        costs = 2 * np.log(self.populations / (1 + found) * np.array([1, terms.count, terms.count**2, 1]) + 1)
        pairs = self._pairs(residuals, known, best) | {
            (j, k): (best[j], best[k]) for j, k in terms.ends[active].tolist() if j != k
        }
        options = [list(self._bend_shapes(j, v)) for j, v in self._bends(residuals)]
        options += [list(self._pair_shapes(pair, known[list(pair)].all())) for pair in pairs.items()]
        present, gains = {term.shapes for term in terms.extras}, {}
        for shapes in options:
            if candidates := [one for one in shapes if one[0].shapes not in present]:
                scores = self._scores(candidates, residuals, span)
                term = candidates[scores.argmax()][0]
                gains[term] = scores.max() - costs[term.kind] + _SLACK
        ranked = sorted((term for term in gains if gains[term] > 0), key=gains.__getitem__, reverse=True)
        bends = [term for term in ranked if term.kind == BEND]
        return bends[:_MOST_ADDED] + [term for term in ranked if term.kind != BEND][:_MOST_ADDED]

    def _scores(self, candidates: list[Candidate], residuals: np.ndarray, span: np.ndarray) -> np.ndarray:
        """The chi-square of each, given the orthonormal `span`, in the output where it is largest."""
        rows = np.array([self._dictionary.evaluate(term, versions) for term, versions in candidates])
        rows -= rows.mean(1, keepdims=True)
        norms = np.square(rows).sum(1)
        left = np.maximum(norms - np.square(rows @ span.T).sum(1), 1e-3 * norms + 1e-6)
        return np.square(rows @ residuals.T).max(1) / left

    def _bends(self, residuals: np.ndarray) -> list[tuple[int, int]]:
        """The features, each with a version, between whose knots the mean residual varies the most."""
        features, weights = np.flatnonzero(self._bendable), residuals.astype(float)
        scores = np.zeros((len(features), self._dictionary.count))
        for i, v in np.ndindex(scores.shape):
            bins = self._bins[features[i], v].astype(np.intp)
            sizes = np.bincount(bins)
            chi_square = max((np.bincount(bins, r) ** 2 / np.maximum(sizes, 1)).sum() for r in weights)
            scores[i, v] = chi_square - np.count_nonzero(sizes)
        return [(int(features[i]), int(scores[i].argmax())) for i in np.argsort(-scores.max(1))[:_SHORT_BENDS]]

    def _bend_shapes(self, j: int, version: int) -> Iterator[Candidate]:
        knots = np.unique(np.r_[self._knots[j], 0]).tolist()
        for name, knot in [("square", 0.0), ("squash", 0.0), *product(("kink", "step"), knots)]:
            yield Term(BEND, (Shape(j, name, knot),)), (version,)

    def _pairs(self, residuals: np.ndarray, known: np.ndarray, best: np.ndarray) -> dict[tuple[int, int], tuple[int, int]]:
        """The pairs of features whose product follows the residuals best, each with its versions."""
        z, count, d = self._clipped, self._dictionary.count, len(known)
        rows = np.arange(len(z))
        if (affordable := max(int(_PAIR_WORK / (z.size * len(residuals))), 8)) < len(z):
            # A feature that acts only in a product still changes the residuals' spread.
            spread = np.square(residuals).sum(0)
            hints = abs(np.einsum("ij,ij,j->i", z, z, spread - spread.mean()))
            hints[np.flatnonzero(known) * count + best[known]] += hints.max()
            rows = np.argsort(-hints)[:affordable]
        if new := [row for row in rows.tolist() if row not in self._pair_norms]:
            self._pair_norms.update(zip(new, np.square(z[new]) @ np.square(z).T + 1, strict=True))
        scores = np.max([np.square(z[rows] * r @ z.T) for r in residuals], 0)
        scores = (scores / np.array([self._pair_norms[row] for row in rows.tolist()])).reshape(len(rows), d, count)
        top = scores.max(2) * (self._columns[rows // count, None] != self._columns)
        top += (known[rows // count, None] & known) * np.float32(2 * math.log(self.populations[PRODUCT] / self.populations[LINK])) * (top > 0)
        pairs: dict[tuple[int, int], tuple[int, int]] = {}
        most = min(top.size, 2 * count * _SHORT_PAIRS)
        leading = np.argpartition(-top.ravel(), most - 1)[:most]
        for i, k in zip(*np.divmod(leading[np.argsort(-top.ravel()[leading])], d), strict=True):
            if len(pairs) == _SHORT_PAIRS or top[i, k] <= 0:
                break
            (j, v), (k, w) = sorted([divmod(int(rows[i]), count), (int(k), int(scores[i, k].argmax()))])
            pairs.setdefault((j, k), (v, w))
        return pairs

    def _pair_shapes(self, pair: tuple[tuple[int, int], tuple[int, int]], linked: bool) -> Iterator[Candidate]:
        features, versions = pair
        first, second = self._bendable[list(features)].tolist()
        for names in dict.fromkeys((a if first else "line", b if second else "line") for a, b in _PAIR_SHAPES):
            yield Term(LINK if linked else PRODUCT, tuple(map(Shape, features, names))), versions


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the same span."""
    sizes, directions = np.linalg.eigh(rows @ rows.T)
    kept = sizes > 1e-4 * rows.shape[1]
    return (directions[:, kept] / np.sqrt(sizes[kept])).T @ rows
