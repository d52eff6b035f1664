"""Opens the sums, products and constraints above a result, down to terms of as few variables as it can."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...gaussian.chordal import ranks_within
from ..support import Integers, Support
from .expressions import (
    BARRIER,
    BOOL,
    FLOAT,
    LINEAR,
    PRODUCT,
    QUOTIENT,
    SCALE,
    SHIFT,
    SQUARE,
    Expressions,
    check_size,
)


class _Sums(NamedTuple):
    """Several sums at once: sum `owners[i]` has the term `weights[i] * ids[i]`."""

    owners: np.ndarray
    ids: np.ndarray
    weights: np.ndarray

    def take(self, which: np.ndarray) -> "_Sums":
        return _Sums(self.owners[which], self.ids[which], self.weights[which])


def split_into_terms(
    nodes: Expressions, result: int, supports: Sequence[Support], negligible: float
) -> tuple[np.ndarray, float]:
    """The nodes that add up to `result`, and the constant that they leave out.

    A cross term that is `negligible` beside its two squares is the rounding error of an inverted matrix.
    """
    expansion = _Expansion(nodes, supports, negligible)
    _, ids, weights = expansion.expand(np.array([result]), shifts=True)
    constant = float(weights[ids == nodes.one].sum())
    ids, weights = _as_floats(nodes, ids[ids != nodes.one]), weights[ids != nodes.one]
    # A weight goes on one operand of a product, whose axes in the sweep are fewer than the product's.
    product = nodes.named(ids, "mul") & (nodes.kinds(ids) == FLOAT)
    scaled = np.where(product, nodes.operand(ids, 0), ids)
    scaled = nodes.apply("mul", FLOAT, scaled, nodes.constants(weights), whole=True)
    scaled[product] = nodes.apply("mul", FLOAT, scaled[product], nodes.operand(ids[product], 1), whole=True)
    if expansion.unmasked:
        # Where a constraint is broken, the terms that it hid may be undefined.
        scaled = nodes.apply("nan_to_num", FLOAT, scaled, nan=-math.inf, posinf=-math.inf, neginf=-math.inf)
    return scaled, constant


class _Expansion:
    def __init__(self, nodes: Expressions, supports: Sequence[Support], negligible: float) -> None:
        self.nodes, self._supports, self._negligible = nodes, supports, negligible
        self.unmasked = False

    def expand(self, ids: np.ndarray, *, shifts: bool) -> _Sums:
        """Each node as a sum of terms. Without `shifts`, x - mean stays whole, which keeps its digits."""
        nodes, done, products = self.nodes, [], []
        pending = _Sums(np.arange(len(ids)), ids, np.ones(len(ids)))
        linear = np.isin(np.arange(BARRIER + 1), (SCALE, SHIFT, LINEAR))
        peeled = np.isin(np.arange(BARRIER + 1), (SCALE, SHIFT) if shifts else SCALE)
        while len(pending.ids):
            role = nodes.role[pending.ids]
            opens = nodes.splits[pending.ids] | peeled[role]
            done.append(pending.take(~opens))
            parts = [self._operands(pending.take(opens & linear[role]))]
            if (rest := opens & ~linear[role]).any():
                products.append(pending.take(rest & (role != BARRIER)))
                if (barred := rest & (role == BARRIER)).any():
                    parts += self._barriers(pending.take(barred))
            pending = _collected(parts) if len(parts) > 1 or len(parts[0].ids) > 8 else parts[0]
        if products and len((product := _collected(products)).ids):
            done.append(self._multiplied_out(product))
        owners, ids, weights = _collected(done)
        fixed = nodes.scope[ids] == 0
        weights[fixed] *= nodes.value[ids[fixed]]
        return _collected([_Sums(owners, np.where(fixed, nodes.one, ids), weights)])

    def _operands(self, sums: _Sums) -> _Sums:
        parents, places, ids = self.nodes.all_operands(sums.ids)
        weights = self.nodes.weights.values[self.nodes.extra[sums.ids][parents] + places]
        return _Sums(sums.owners[parents], ids, weights * sums.weights[parents]).take(weights != 0)

    def _multiplied_out(self, sums: _Sums) -> _Sums:
        nodes, role = self.nodes, self.nodes.role[sums.ids]
        left = nodes.operand(sums.ids, 0)
        right = np.where(role == SQUARE, left, nodes.operand(sums.ids, 1))
        right[role == QUOTIENT] = nodes.apply("reciprocal", FLOAT, right[role == QUOTIENT])
        assert np.isin(role, (PRODUCT, QUOTIENT, SQUARE)).all()
        distinct, which = np.unique(np.r_[left, right], return_inverse=True)
        parts = self.expand(distinct, shifts=False)
        counts = np.bincount(parts.owners, minlength=len(distinct))
        (left_counts, right_counts), (left, right) = (
            np.split(values[which], 2) for values in (counts, counts.cumsum() - counts)
        )
        sizes = left_counts * right_counts
        check_size(int(sizes.sum()))
        parent = np.arange(len(sizes)).repeat(sizes)
        i, j = np.divmod(ranks_within(sizes), right_counts[parent])
        first, second = parts.take(left[parent] + i), parts.take(right[parent] + j)
        keys = np.minimum(first.ids, second.ids) * nodes.size + np.maximum(first.ids, second.ids)
        pairs = _collected(
            [_Sums(sums.owners[parent], keys, sums.weights[parent] * first.weights * second.weights)]
        )

        a, b = np.divmod(pairs.ids, nodes.size)
        kept = pairs.owners.any() | ~self._is_rounding(a, b, abs(pairs.weights))
        a, ids = a[kept], b[kept]
        real = a != nodes.one
        ids[real] = nodes.apply(
            "mul", FLOAT, _as_floats(nodes, a[real]), _as_floats(nodes, ids[real]), whole=True
        )
        return _Sums(pairs.owners[kept], ids, pairs.weights[kept])

    def _is_rounding(self, a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Which products of a quadratic form lie where the inverse of a matrix should have been zero."""
        nodes = self.nodes
        first, second = nodes.scope[a], nodes.scope[b]
        plain = (
            (nodes.form[a] == nodes.form[b])
            & (np.minimum(first, second) > 0)
            & (np.maximum(first, second) <= nodes.p)
        )
        first, second = (np.where(plain, scope, 0).astype(np.int64) for scope in (first, second))
        roots, square = np.zeros(nodes.p + 1), plain & (first == second)
        roots[first[square]] = np.sqrt(sizes[square])
        return (first != second) & (sizes < self._negligible * roots[first] * roots[second])

    def _barriers(self, sums: _Sums) -> list[_Sums]:
        """`where(c, a, infinity)` is a, plus an infinity for each clause of c that fails."""
        nodes = self.nodes
        condition, first, second = (nodes.operand(sums.ids, place) for place in range(3))
        wanted = np.isinf(nodes.value[second])  # the truth value that lets a row pass
        passing, infinity = np.where(wanted, first, second), np.where(wanted, second, first)
        self.unmasked |= bool(nodes.scope[passing].any())
        parts, origin = [sums._replace(ids=passing)], np.arange(len(wanted))
        while len(origin):
            negated = nodes.named(condition, "logical_not", "bitwise_not")
            conjunction = nodes.named(condition, "logical_and", "bitwise_and", "all", "mul")
            opens = negated | np.where(
                wanted, conjunction, nodes.named(condition, "logical_or", "bitwise_or", "any")
            )
            opens &= nodes.kinds(nodes.operand(condition, 0)) == BOOL
            first_owners, clauses, truths = self._extremes(condition[~opens], wanted[~opens])
            owners, clauses, truths = self._zero_counts(clauses, truths)
            source, zero = origin[~opens][first_owners[owners]], nodes.scalar(0.0)
            ends = np.where(truths, zero, infinity[source]), np.where(truths, infinity[source], zero)
            parts.append(
                sums.take(source)._replace(ids=nodes.apply("where", FLOAT, clauses, *ends, whole=True))
            )
            parents, _, operands = nodes.all_operands(condition[opens])
            origin, condition, wanted = origin[opens][parents], operands, (wanted ^ negated)[opens][parents]
        return parts

    def _extremes(self, clauses: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """The clauses and whose they are. A maximum is below a bound only if each entry is."""
        nodes, kept, found = self.nodes, np.ones(len(clauses), bool), []
        extreme, bound = nodes.operand(clauses, 0), nodes.operand(clauses, 1)
        # The second output of `max` and `min` is a position.
        values = np.array([op.style == "along" and op.arguments == (0,) for op in nodes.operations])
        for name in ("lt", "le", "gt", "ge"):
            largest = wanted == name.startswith("l")
            opens = np.where(
                largest, nodes.named(extreme, "amax", "max"), nodes.named(extreme, "amin", "min")
            )
            opens = np.flatnonzero(opens & nodes.named(clauses, name) & values[nodes.op[extreme]])
            parents, _, entries = nodes.all_operands(extreme[opens])
            found.append((opens[parents], nodes.apply(name, BOOL, entries, bound[opens[parents]])))
            kept[opens] = False
        owners, clauses = map(np.concatenate, zip((np.flatnonzero(kept), clauses[kept]), *found, strict=True))
        return owners, clauses, wanted[owners]

    def _zero_counts(self, clauses: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """Likewise, a sum of violations is zero, or less than any one can be, only if each is zero."""
        nodes, owners = self.nodes, np.arange(len(clauses))
        total, bound = nodes.operand(clauses, 0), nodes.operand(clauses, 1)
        limit = nodes.value[bound]
        counts = np.where(wanted, nodes.named(clauses, "eq"), nodes.named(clauses, "ne")) & (limit == 0)
        counts |= np.where(wanted, nodes.named(clauses, "le"), nodes.named(clauses, "gt")) & (limit >= 0)
        strict = np.where(wanted, nodes.named(clauses, "lt"), nodes.named(clauses, "ge")) & (limit > 0)
        counts = (counts | strict) & nodes.splits[total] & (nodes.scope[bound] == 0)
        if not counts.any():
            return owners, clauses, wanted
        parts = self.expand(total[counts], shifts=False)
        limit = np.where(strict, np.nextafter(limit, 0), limit)[counts][parts.owners]
        fits = np.where(limit > 0, *(self._is_non_negative(parts.ids, whole=one) for one in (True, False)))
        fits &= (parts.weights > limit) & (parts.ids != nodes.one)
        parts = parts.take(~np.isin(parts.owners, parts.owners[~fits]))
        opened = owners[counts][parts.owners]
        each = nodes.apply("eq", BOOL, _as_floats(nodes, parts.ids), nodes.scalar(0.0))
        kept = ~np.isin(owners, opened)
        truths = np.r_[wanted[kept], np.ones(len(each), bool)]
        return np.r_[owners[kept], opened], np.r_[clauses[kept], each], truths

    def _is_non_negative(self, ids: np.ndarray, *, whole: bool) -> np.ndarray:
        """With `whole`, they must be whole numbers too."""
        nodes = self.nodes
        known = np.array(
            [one.low >= 0 and (isinstance(one, Integers) or not whole) for one in self._supports]
        )
        result = nodes.kinds(ids) == BOOL
        result |= (nodes.named(ids, "abs", "relu") | (nodes.role[ids] == SQUARE)) & (not whole)
        variable = nodes.named(ids, "x")
        result[variable] = known[(nodes.scope[ids[variable]].astype(int) - 1) % nodes.p]
        if (closed := nodes.named(ids, "cast", "mul", "prod") & ~result).any():
            parents, _, operands = nodes.all_operands(ids[closed])
            result[closed] = np.bincount(parents, ~self._is_non_negative(operands, whole=whole)) == 0
        return result


def _collected(parts: list[_Sums]) -> _Sums:
    """Sorted by owner, with like terms added and zeros dropped."""
    owners, ids, weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((ids, owners))
    owners, ids = owners[order], ids[order].astype(np.int64)
    starts = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(ids, prepend=-1))
    weights = np.add.reduceat(weights[order], starts) if len(starts) else weights
    return _Sums(owners[starts], ids[starts], weights).take(weights != 0)


def _as_floats(nodes: Expressions, ids: np.ndarray) -> np.ndarray:
    ids, other = ids.copy(), nodes.kinds(ids) != FLOAT
    ids[other] = nodes.apply("cast", FLOAT, ids[other], whole=True)
    return ids
