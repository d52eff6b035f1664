"""A graph of scalar expressions, held in arrays so that a whole tensor's nodes are added at once.

A tensor is an array of node numbers. Each node carries two hashes. Nodes of one `form` differ only in their
variables and constants, so one program evaluates them all. Nodes of one `scope` have the same variables.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...gaussian.chordal import ranks_within

BOOL, INT, FLOAT = range(3)  # kinds of value. Floats take the precision that the sampler works in.
# How a node may come apart. SCALE is c * a, SHIFT is a + c, and a BARRIER is `where(c, a, infinity)`.
WHOLE, SCALE, SHIFT, LINEAR, PRODUCT, QUOTIENT, SQUARE, BARRIER = range(8)
OPERAND = "<operand>"

MOST_ENTRIES = 2**25  # nodes, operands or terms: some gigabytes
_WIDEST_COUNTED = 16  # variables, in a node's `width`
_FIELDS = {"op": "i4", "first": "i4", "count": "i4", "extra": "i4", "width": "i4", "form": "u8"}
_FIELDS |= {"scope": "u8", "role": "i1", "splits": "?", "value": "f8"}
_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


class Untraceable(Exception):
    """Its argument completes the phrase "not traced, because of ..."."""


class Operation(NamedTuple):
    style: str  # constant, variable, opaque, elementwise, sum, matrix or along
    name: str
    kind: int
    arguments: tuple[Any, ...] = ()  # of an elementwise one, with OPERAND where the operands go
    options: tuple[tuple[str, Any], ...] = ()


class Expressions:
    op: np.ndarray  # a position in `operations`
    first: np.ndarray  # a node's `count` operands start here in `operands`
    count: np.ndarray
    extra: np.ndarray  # where a linear node's `weights` start; or which output of a call the node is
    width: np.ndarray  # at least its number of variables
    form: np.ndarray
    scope: np.ndarray  # 0 for a constant, and 1 + its position for a function of one variable
    role: np.ndarray
    splits: np.ndarray  # whether it can be written as terms of fewer variables
    value: np.ndarray

    def __init__(self, p: int, widest_square: int = 8) -> None:
        """The square of a sum of more variables is multiplied out, which costs precision but gives pairs."""
        self.p, self.size, self._widest_square = p, 0, widest_square
        for name, dtype in _FIELDS.items():
            setattr(self, name, np.zeros(1024, dtype))
        self.operations: list[Operation] = []
        self.operands, self.weights = Pool(np.int32), Pool(np.float64)
        self.tables = [Pool(np.bool_), Pool(np.int64), Pool(np.float64)]  # by kind, for lookups
        self._numbers: dict[Operation, int] = {}
        self._scalars: dict[tuple[str, int], np.ndarray] = {}
        self.one = int(self.scalar(1.0))  # before any other, so that it sorts first

    def variables(self, shape: tuple[int, ...]) -> np.ndarray:
        ids, new = self._leaves(Operation("variable", "x", FLOAT), shape)
        self.scope[new], self.width[new] = 1 + np.arange(ids.size), 1
        return ids

    def constants(self, values: np.ndarray, kind: int = FLOAT) -> np.ndarray:
        ids, new = self._leaves(Operation("constant", "", kind), values.shape)
        self.value[new] = values.ravel()
        return ids

    def scalar(self, value: float, kind: int = FLOAT) -> np.ndarray:
        if (key := (repr(value), kind)) not in self._scalars:
            self._scalars[key] = self.constants(np.array(value, float), kind)
        return self._scalars[key]

    def opaque(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """The result of an operation with no rule. It stops the trace only if the density depends on it."""
        ids, new = self._leaves(Operation("opaque", name, FLOAT), ())
        self.scope[new] = _ODD
        return np.broadcast_to(ids, shape)

    def apply(
        self,
        name: str,
        kind: int,
        *ids: np.ndarray,
        arguments: Any = None,
        whole: bool = False,
        **options: Any,
    ) -> np.ndarray:
        """An elementwise operation on arrays of nodes, which broadcast. With `whole` it is never split."""
        shape = np.broadcast(*ids).shape
        operands = np.empty((*shape, len(ids)), np.int64)
        for i, some in enumerate(ids):
            operands[..., i] = some
        operands = operands.reshape(-1, len(ids))
        role, weights = (WHOLE, None) if whole or kind == BOOL else self._role(name, operands, options)
        op = Operation("elementwise", name, kind, arguments or (OPERAND,) * len(ids), tuple(options.items()))
        counts = np.full(len(operands), len(ids))
        result = self.add(op, operands.ravel(), counts, role, None if weights is None else weights.ravel())
        if name == "mul" and weights is not None and not weights.any(1).all():
            result[(role == SCALE) & ~weights.any(1)] = self.scalar(0, kind)
        return result.reshape(shape)

    def cast(self, ids: np.ndarray, old: int, new: int) -> np.ndarray:
        if old == new:
            return ids
        result = self.apply("cast", new, ids, whole=(old, new) != (INT, FLOAT))
        if (fixed := self.scope[ids] == 0).any():
            values = self.value[ids[fixed]]
            result[fixed] = self.constants((values != 0, np.trunc(values), values)[new], new)
        return result

    def sums(self, operands: np.ndarray, counts: np.ndarray, weights: np.ndarray, kind: int) -> np.ndarray:
        """Weighted sums of runs of `operands`. A run may be empty."""
        result, some = np.full(len(counts), self.scalar(0, kind)), counts > 0
        role = np.where(counts[some] == 1, SCALE, LINEAR)
        result[some] = self.add(Operation("sum", "sum", kind), operands, counts[some], role, weights)
        return result

    def calls(self, op: Operation, operands: np.ndarray, extra: np.ndarray, role: int = WHOLE) -> np.ndarray:
        """(calls, len(extra)) outputs, of which those of one call share its row of `operands`."""
        firsts = self.add(op, operands.ravel(), np.full(len(operands), operands.shape[1]), role)
        new = self._reserve(len(firsts) * len(extra))
        for name in _FIELDS:
            getattr(self, name)[new] = getattr(self, name)[firsts].repeat(len(extra))
        self.extra[new] = np.tile(extra, len(firsts))
        self.form[new] = _mix(self.form[new] + self.extra[new].astype(np.uint64))
        return np.arange(new.start, new.stop).reshape(len(firsts), len(extra))

    def add(
        self, op: Operation, operands: np.ndarray, counts: np.ndarray, role: Any, weights: Any = None
    ) -> np.ndarray:
        """One node for each run of `operands`. `weights` go with them, for the nodes with a linear role."""
        new, starts = self._reserve(len(counts)), counts.cumsum() - counts
        if not len(counts):
            return starts
        self.op[new] = number = self._number(op)
        self.first[new], self.count[new], self.role[new] = self.operands.add(operands) + starts, counts, role
        if weights is not None:
            self.extra[new] = self.weights.add(weights) + starts

        places = (np.arange(len(operands)) - starts.repeat(counts)).astype(np.uint64)
        forms = _mix(self.form[operands] + places * _ODD)
        self.form[new] = np.add.reduceat(forms, starts) + np.uint64(number)
        scopes, widths, splits = self.scope[operands], self.width[operands], self.splits[operands]
        shared = np.maximum.reduceat(scopes, starts)
        mixed = np.logical_or.reduceat((scopes != 0) & (scopes != shared.repeat(counts)), starts)
        self.scope[new], self.width[new] = shared, np.maximum.reduceat(widths, starts)
        if mixed.any():
            self.scope[new][mixed] = np.add.reduceat(_mix(scopes), starts)[mixed]
            self.width[new][mixed] = np.minimum(np.add.reduceat(widths, starts)[mixed], _WIDEST_COUNTED)

        for one in {role} if isinstance(role, int) else np.flatnonzero(np.bincount(role)).tolist():
            if one in (SCALE, SHIFT, LINEAR):
                found = mixed | np.logical_or.reduceat(splits, starts)
            elif one == PRODUCT:  # an operand that has all the variables and is whole leaves nothing to gain
                wide = self.width[new] > self._widest_square
                found = mixed | (np.logical_and.reduceat(splits, starts) & wide)
            elif one in (QUOTIENT, SQUARE):
                found = splits[starts] & (mixed if one == QUOTIENT else self.width[new] > self._widest_square)
            else:
                found = (self.width[new] > 1) & (one == BARRIER)
            np.copyto(self.splits[new], found, where=self.role[new] == one)
        return np.arange(new.start, new.stop)

    def operand(self, ids: np.ndarray, place: int) -> np.ndarray:
        return self.operands.values[self.first[ids] + place]

    def all_operands(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every operand of these nodes: the position of its owner in `ids`, its place, and itself."""
        counts = self.count[ids]
        check_size(int(counts.sum()))
        owners, places = np.arange(len(ids)).repeat(counts), ranks_within(counts)
        return owners, places, self.operands.values[self.first[ids][owners] + places]

    def named(self, ids: np.ndarray, *names: str) -> np.ndarray:
        return np.array([op.name in names for op in self.operations])[self.op[ids]]

    def kinds(self, ids: np.ndarray) -> np.ndarray:
        return np.array([op.kind for op in self.operations])[self.op[ids]]

    def _role(
        self, name: str, operands: np.ndarray, options: dict[str, Any]
    ) -> tuple[Any, np.ndarray | None]:
        if name in ("neg", "cast"):
            return SCALE, np.full(operands.shape, -1.0 if name == "neg" else 1.0)
        if name not in ("add", "sub", "mul", "div", "pow", "where") or options.get("rounding_mode"):
            return WHOLE, None
        values, weights = self.value[operands], np.zeros(operands.shape)
        if name == "where":
            return np.where(np.isinf(values[:, 1]) != np.isinf(values[:, 2]), BARRIER, WHOLE), None
        if name == "pow":
            return np.where(values[:, 1] == 2, SQUARE, WHOLE), None
        fixed = self.scope[operands] == 0
        if name in ("add", "sub"):
            weights[:] = 1, options.get("alpha", 1) * (1 if name == "add" else -1)
            return np.where(fixed[:, 0] | fixed[:, 1], SHIFT, LINEAR) if fixed.any() else LINEAR, weights
        if name == "div":
            usable = fixed[:, 1] & np.isfinite(values[:, 1]) & (values[:, 1] != 0)
            np.divide(1, values[:, 1], out=weights[:, 0], where=usable)
            return np.where(usable, SCALE, QUOTIENT), weights
        role = np.where(operands[:, 0] == operands[:, 1], SQUARE, PRODUCT)
        if not fixed.any():
            return role, None
        role[fixed[:, 0] | fixed[:, 1]] = SCALE
        role[~np.isfinite(values).all(1)] = WHOLE
        weights[:] = values[:, ::-1]  # the value of a node that varies is 0
        weights[fixed[:, 0] & fixed[:, 1], 1] = 0
        return role, weights

    def _leaves(self, op: Operation, shape: tuple[int, ...]) -> tuple[np.ndarray, slice]:
        new = self._reserve(math.prod(shape))
        self.op[new] = self.form[new] = self._number(op)
        return np.arange(new.start, new.stop).reshape(shape), new

    def _number(self, op: Operation) -> int:
        if op not in self._numbers:
            self._numbers[op] = len(self.operations)
            self.operations.append(op)
        return self._numbers[op]

    def _reserve(self, count: int) -> slice:
        self.size += count
        if self.size > len(self.op):
            for name in _FIELDS:
                setattr(self, name, _grown(getattr(self, name), self.size))
        return slice(self.size - count, self.size)


class Pool:
    """Arrays laid end to end."""

    def __init__(self, dtype: type) -> None:
        self.values: np.ndarray = np.zeros(16, dtype)
        self.size = 0
        self._known: dict[bytes, int] = {}

    def add(self, values: np.ndarray) -> int:
        """Where they start."""
        start, self.size = self.size, self.size + len(values)
        if self.size > len(self.values):
            self.values = _grown(self.values, self.size)
        self.values[start : self.size] = values
        return start

    def add_once(self, values: np.ndarray) -> int:
        """Equal arrays share a place, so that a module called in a loop gives like terms."""
        if (key := values.astype(self.values.dtype).tobytes()) not in self._known:
            self._known[key] = self.add(values)
        return self._known[key]


def check_size(count: int) -> None:
    if count > MOST_ENTRIES:
        raise Untraceable(f"its size: it works with over {MOST_ENTRIES:,} numbers")


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    check_size(size)
    grown = np.zeros(size * 3 // 2, array.dtype)
    grown[: len(array)] = array
    return grown


def _mix(bits: np.ndarray) -> np.ndarray:
    """Scrambles 64-bit words, and keeps 0."""
    bits = bits * _ODD
    return (bits ^ (bits >> _HALF)) * _ODD
