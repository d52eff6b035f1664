"""Compiles the terms of one form into a factor: the function's own operations, on one clique at a time.

The compiler follows all like terms at once. A (terms,) array of nodes becomes a tensor that broadcasts with
the factor's values, and a (terms, m) array, such as a hidden layer, one with a last axis more.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..factors import Factor
from .expressions import BOOL, FLOAT, INT, OPERAND, Expressions, Operation, Untraceable, check_size
from .rules import BINARY

WIDEST_TERM = 32  # variables. A query of the whole row costs no more than a wider one.
_MOST_STEPS = 2000
_DTYPES = (np.bool_, np.int64, np.float64)


class Register(NamedTuple):
    bank: str  # value, param, buffer or step
    number: int


class _Instruction(NamedTuple):
    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    overwrites: bool = False  # whether it may work in place, on its first argument
    frees: tuple[Register, ...] = ()


class Program(nn.Module):
    """A log-potential as a list of torch calls. They go by name, so that it can be pickled."""

    def __init__(self, variables: int, buffers: list[np.ndarray], steps: list[_Instruction]) -> None:
        super().__init__()
        self.variables, self.steps = variables, steps
        for number, values in enumerate(buffers):
            self.register_buffer(f"constant{number}", torch.tensor(values))

    def forward(self, *inputs: Tensor) -> Tensor:
        results: list[Any] = []
        banks: dict[str, Any] = {"value": inputs, "param": inputs[self.variables :], "step": results}
        banks["buffer"], in_place = list(self._buffers.values()), not torch.is_grad_enabled()
        for name, arguments, options, overwrites, frees in self.steps:
            values = [banks[one.bank][one.number] if type(one) is Register else one for one in arguments]
            results.append(_function(name, overwrites and in_place)(*values, **options))
            for register in frees:
                results[register.number] = None
        return results[-1]

    def extra_repr(self) -> str:
        return ", ".join(step.name for step in self.steps)


def _widen(x: Tensor, m: int) -> Tensor:
    return x.expand(*x.shape[:-1], m)


def _join(*parts: Tensor, sizes: list[int]) -> Tensor:
    shape = torch.broadcast_tensors(*(part[..., 0] for part in parts))[0].shape
    return torch.cat([part.expand(*shape, m) for part, m in zip(parts, sizes, strict=True)], -1)


def _pick(choices: Tensor, code: Tensor) -> Tensor:
    choices, code = torch.broadcast_tensors(choices, code[..., None])
    return choices.gather(-1, code[..., :1])


def _along(x: Tensor, name: str, output: int, **options: Any) -> Tensor:
    result = getattr(torch.ops.aten, name)(x, **options)
    return result if isinstance(result, Tensor) else result[output]


_HELPERS: dict[str, Callable[..., Tensor]] = {
    "widen": _widen,
    "join": _join,
    "pick": _pick,
    "along": _along,
    "matmul": torch.matmul,
    "type_as": Tensor.type_as,
    "long": Tensor.long,
    "bool": Tensor.bool,
    "columns": lambda x, which: x[..., which],
    "row": lambda table, which: table[which],
    "lookup": lambda table, index: table.index_select(0, index.reshape(-1)).view(index.shape),
}


@cache
def _function(name: str, in_place: bool) -> Callable[..., Tensor]:
    if in_place:
        return getattr(Tensor, f"{name}_")
    if name in _HELPERS or name in BINARY or name in ("where", "take", "unsqueeze"):
        return _HELPERS.get(name) or getattr(torch, name)
    func = getattr(torch.ops.aten, name)

    def broadcasting(*values: Any, **options: Any) -> Tensor:
        tensors = iter(torch.broadcast_tensors(*(one for one in values if isinstance(one, Tensor))))
        return func(*(next(tensors) if isinstance(one, Tensor) else one for one in values), **options)

    return func if "loss" not in name and "entropy" not in name else broadcasting


def compile_factors(nodes: Expressions, terms: np.ndarray) -> list[Factor]:
    """One factor for each form, in the order in which the function first made a term of it."""
    return [factor for like in _partition(terms, nodes.form[terms]) for factor in _factors(nodes, like)]


def _partition(items: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    _, first, which = np.unique(keys, True, True, axis=0 if keys.ndim > 1 else None)
    labels = first[which.ravel()]
    order = np.argsort(labels, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(labels[order])) + 1) if len(items) else []


def _factors(nodes: Expressions, terms: np.ndarray) -> list[Factor]:
    compiler = _Compiler(nodes)
    result = compiler.emit(terms)
    cliques = np.column_stack(compiler.variables)
    if (np.diff(np.sort(cliques), axis=1) == 0).any():  # some terms have one variable in two places
        patterns = (cliques[:, :, None] == cliques[:, None]).argmax(2)
        return [factor for like in _partition(terms, patterns) for factor in _factors(nodes, like)]
    return [Factor(cliques, compiler.program(result), *compiler.params)]


class _Compiler:
    def __init__(self, nodes: Expressions) -> None:
        self.nodes = nodes
        self.variables: list[np.ndarray] = []
        self.params: list[np.ndarray] = []
        self._buffers: list[np.ndarray] = []
        self._steps: list[_Instruction] = []
        self._known: dict[tuple[Any, ...], Register] = {}
        self._floats: set[Register] = set()  # steps whose result is a new tensor of floats
        self._culprit = "sum"  # the outermost operation that could not be opened

    def program(self, result: Register) -> Program:
        if result != Register("step", len(self._steps) - 1):
            self._call("clone", result)
        uses = [
            (one, i) for i, step in enumerate(self._steps) for one in step.arguments if type(one) is Register
        ]
        last, first = dict(uses), dict(reversed(uses))
        steps = []
        for i, step in enumerate(self._steps):
            registers = [one for one in step.arguments if type(one) is Register]
            frees = tuple({one: None for one in registers if one.bank == "step" and last[one] == i})
            # Only a lone operand surely has the result's shape.
            lone = set(registers) == {step.arguments[0]} and first[registers[0]] == last[registers[0]]
            overwrites = lone and {registers[0], Register("step", i)} <= self._floats
            steps.append(
                step._replace(frees=frees, overwrites=overwrites and hasattr(Tensor, f"{step.name}_"))
            )
        return Program(len(self.variables), self._buffers, steps)

    def emit(self, ids: np.ndarray) -> Register:
        check_size(ids.size)
        key = ids.shape, ids.astype(np.int32).tobytes()
        if key not in self._known:
            self._known[key] = self._emit_columns(ids) if ids.ndim == 2 else self._emit_like(ids)
        return self._known[key]

    def _emit_columns(self, ids: np.ndarray) -> Register:
        nodes, m = self.nodes, ids.shape[1]
        if (ids == ids[:, :1]).all():
            return self._call("unsqueeze", self.emit(ids[:, 0]), -1)
        styles = np.array([nodes.operations[op].style for op in nodes.op[ids[0]]])
        # Columns go together if they have one operation, and come from the same call where they share one.
        apart = np.isin(styles, ("matrix", "along", "variable"))
        origins = np.where(styles == "variable", ids, nodes.first[ids]) * apart
        runs = _partition(np.arange(m), np.vstack([nodes.op[ids[0]], nodes.count[ids[0]], origins]).T)
        if len(runs) == 1:
            return self._emit_like(ids)
        parts = [self.emit(ids[:, run]) for run in runs]
        joined, order = (
            self._call("join", *parts, sizes=list(map(len, runs))),
            np.argsort(np.concatenate(runs)),
        )
        return joined if (order == np.arange(m)).all() else self._call("columns", joined, self._buffer(order))

    def _emit_like(self, ids: np.ndarray) -> Register:
        nodes = self.nodes
        op = nodes.operations[nodes.op[ids.flat[0]]]
        if op.style == "constant":
            return self._constant(nodes.value[ids].astype(_DTYPES[op.kind]))
        if op.style == "variable":
            return self._variable(nodes.scope[ids].astype(np.int64) - 1)
        if op.style == "opaque":
            raise Untraceable(f"`{op.name}`, for which there is no rule")
        if self._culprit == "sum" and op.name not in ("mul", "cast", "nan_to_num"):
            self._culprit = op.name
        places = np.arange(nodes.count[ids.flat[0]])
        if op.style == "elementwise":
            return self._elementwise(op, [nodes.operand(ids, place) for place in places])
        if op.style == "sum" or (op.style == "matrix" and ids.ndim == 1):
            check_size(ids.size * len(places))
            operands = nodes.operands.values[nodes.first[ids][..., None] + places]
            return self._sum(operands, nodes.weights.values[nodes.extra[ids][..., None] + places], op.kind)
        # The outputs of one call, which are the same ones in every term.
        operands = nodes.operands.values[nodes.first[ids.reshape(len(ids), -1)[:, :1]] + places]
        if op.style == "matrix":
            matrix = nodes.weights.values[nodes.extra[ids[0]] + places[:, None]]
            return self._call("matmul", self._stack(operands), self._buffer(matrix), fresh=True)
        if op.name == "pick":
            outputs = self._call("pick", self._stack(operands[:, :-1]), self.emit(operands[:, -1]))
        else:
            outputs = self._call("along", self._stack(operands), op.name, *op.arguments, **dict(op.options))
        which = nodes.extra[ids[0]].astype(np.int64)
        return self._call("columns", outputs, self._buffer(which) if which.ndim else int(which))

    def _elementwise(self, op: Operation, operands: list[np.ndarray]) -> Register:
        nodes, options = self.nodes, dict(op.options)
        if op.name == "cast":
            like = [Register("value", 0)] * (op.kind == FLOAT)
            return self._call(("bool", "long", "type_as")[op.kind], self.emit(operands[0]), *like)
        if op.name == "offset":
            # `take` wraps a negative index and refuses one out of range, as indexing does.
            offsets = self._buffer(options["step"] * np.arange(options["size"]))
            return self._call("take", offsets, self.emit(operands[0]))
        if op.name == "lookup":
            table = nodes.tables[op.kind]
            return self._call("lookup", self._buffer(table.values[: table.size]), self.emit(operands[0]))
        if op.name in ("add", "mul") and not options and not nodes.scope[operands[0].flat[0]]:
            operands = operands[::-1]
        number = self._number(operands[1]) if op.name in BINARY else None
        if (op.name, number) in (("mul", 1), ("div", 1), ("add", 0), ("sub", 0)) and not options:
            return self.emit(operands[0])
        values = iter([self.emit(operands[0]), number] if number is not None else map(self.emit, operands))
        arguments = [next(values) if one == OPERAND else one for one in op.arguments]
        return self._call(op.name, *arguments, fresh=op.kind == FLOAT, **options)

    def _sum(self, operands: np.ndarray, weights: np.ndarray, kind: int) -> Register:
        scopes = self.nodes.scope[operands[0]]
        layer = operands.ndim == 2 and kind == FLOAT and len(scopes) > 2 and (scopes == scopes[0]).all()
        if layer and (weights == weights[0]).all():
            return self._call("matmul", self._stack(operands), self._buffer(weights[0]), fresh=True)
        # One by one, each operand meets the others on no more axes than it must.
        total = None
        for ids, weight in zip(np.moveaxis(operands, -1, 0), np.moveaxis(weights, -1, 0), strict=True):
            part = self.emit(ids)
            if (weight != 1).any():
                part = self._call("mul", part, self._constant(weight.astype(_DTYPES[kind])))
            total = part if total is None else self._call("add", total, part, fresh=kind == FLOAT)
        assert total is not None
        return total

    def _stack(self, ids: np.ndarray) -> Register:
        return self._call("widen", self.emit(ids), ids.shape[1])

    def _number(self, ids: np.ndarray) -> float | None:
        """The constant that all these nodes are, if there is one. A Python number is the fastest operand."""
        op, values = self.nodes.operations[self.nodes.op[ids.flat[0]]], self.nodes.value[ids]
        if op.style != "constant" or op.kind == BOOL or (values != values.flat[0]).any():
            return None
        return int(values.flat[0]) if op.kind == INT else float(values.flat[0])

    def _constant(self, values: np.ndarray) -> Register:
        if (values == values[0]).all():
            return self._buffer(values[0])
        if values.ndim == 2:
            return self._call("row", self._buffer(values), self._constant(np.arange(len(values))))
        self.params.append(values)
        return Register("param", len(self.params) - 1)

    def _variable(self, columns: np.ndarray) -> Register:
        if columns.max() >= self.nodes.p:
            raise Untraceable("an operation that mixes the rows")
        self.variables.append(columns)
        if len(self.variables) > WIDEST_TERM:
            raise Untraceable(f"`{self._culprit}`, which ties over {WIDEST_TERM} variables into one term")
        return Register("value", len(self.variables) - 1)

    def _buffer(self, values: np.ndarray) -> Register:
        self._buffers.append(values)
        return Register("buffer", len(self._buffers) - 1)

    def _call(self, name: str, /, *arguments: Any, fresh: bool = False, **options: Any) -> Register:
        if len(self._steps) == _MOST_STEPS:
            raise Untraceable(f"`{self._culprit}`, whose term takes over {_MOST_STEPS:,} operations")
        self._steps.append(_Instruction(name, arguments, options))
        result = Register("step", len(self._steps) - 1)
        if fresh:
            self._floats.add(result)
        return result
