"""What each ATen operation does to nodes. A rule returns those of its outputs, or none if it cannot."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .expressions import BOOL, FLOAT, INT, LINEAR, OPERAND, Expressions, Operation, Untraceable, check_size

# These take a tensor or a number alike. So a number is an operand, and may differ among like terms.
BINARY = {"add", "sub", "mul", "div", "pow", "remainder", "xlogy", "eq", "ne", "lt", "le", "gt", "ge"}
# Elementwise, though some releases of torch do not tag them so.
_ELEMENTWISE = """where softplus elu celu gelu silu mish leaky_relu hardtanh hardsigmoid hardswish hardshrink
softshrink threshold floor_divide log_sigmoid_forward _prelu_kernel special_log_ndtr special_ndtri isinf"""
_LOSSES = "binary_cross_entropy_with_logits binary_cross_entropy mse_loss huber_loss smooth_l1_loss"
_MOVES = """cat stack roll flip repeat tril triu diag_embed constant_pad_nd im2col slice_scatter scatter
slice_backward select_backward diagonal_copy index_copy select_scatter pixel_shuffle
upsample_nearest1d upsample_nearest2d
reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d replication_pad2d replication_pad3d"""
_ALONG = """logsumexp _softmax _log_softmax amax amin max min argmax argmin prod var std all any sort median
cumsum cumprod logcumsumexp linalg_vector_norm glu topk"""


class Tape(Protocol):
    nodes: Expressions

    def varies(self, value: Any) -> bool: ...

    def ids(self, value: Tensor | float, kind: int | None = None) -> np.ndarray: ...


class Call(NamedTuple):
    name: str
    func: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    named: dict[str, Any]  # all the arguments, defaults included
    outputs: list[Tensor]


Rule = Callable[[Tape, Call], list[np.ndarray]]


@cache
def rule_for(func: Any, name: str) -> Rule:
    own: dict[str, Rule] = {
        "sum": _sum,
        "mm": _mm,
        "index": _index,
        "index_put": _put,
        "_index_put_impl": _put,
    }
    own |= dict.fromkeys(("clone", "_to_copy", "copy", "fill", "zero"), _copy)
    own |= dict.fromkeys(_MOVES.split(), _move) | dict.fromkeys(_LOSSES.split(), _loss)
    if name in own:
        return own[name]
    if name in _ALONG.split() and torch.Tag.pointwise not in func.tags:
        return _along
    return _elementwise if torch.Tag.pointwise in func.tags or name in _ELEMENTWISE.split() else _unknown


def kind_of(value: Tensor | float) -> int:
    if not isinstance(value, Tensor):
        return BOOL if isinstance(value, bool) else INT if isinstance(value, int) else FLOAT
    if value.is_complex():
        raise Untraceable("complex numbers")
    return FLOAT if value.is_floating_point() else BOOL if value.dtype == torch.bool else INT


def _unknown(tape: Tape, call: Call) -> list[np.ndarray]:
    return []


def _copy(tape: Tape, call: Call) -> list[np.ndarray]:
    [output], named = call.outputs, call.named
    source: Any = 0 if call.name == "zero" else named.get("src", named.get("value", named["self"]))
    narrow = output.dtype != torch.bool and output.element_size() < 4  # it rounds or wraps, unlike a node
    if narrow and tape.varies(source) and source.dtype not in (torch.bool, output.dtype):
        return [tape.nodes.opaque(f"to({output.dtype})", output.shape)]
    return [tape.ids(source, kind_of(output))]


def _loss(tape: Tape, call: Call) -> list[np.ndarray]:
    return [] if call.named["reduction"] else _elementwise(tape, call)


def _elementwise(tape: Tape, call: Call) -> list[np.ndarray]:
    name, output, nodes = call.name.removesuffix("_forward"), call.outputs[0], tape.nodes
    args, options = list(call.args), {key: value for key, value in call.kwargs.items() if key != "out"}
    if name in ("add", "sub", "rsub"):
        args, options = args[:2], {"alpha": call.named["alpha"]} if call.named["alpha"] != 1 else {}
        name, args = ("sub", args[::-1]) if name == "rsub" else (name, args)
    if any(isinstance(value, Tensor) for value in options.values()) or name == "frexp":
        return []
    is_operand = [name in BINARY or isinstance(value, Tensor) for value in args]
    operands = [value for value, chosen in zip(args, is_operand, strict=True) if chosen]
    kind = kind_of(output)
    common = max(kind, *map(kind_of, operands))
    ids = [tape.ids(value, BOOL if (name, i) == ("where", 0) else common) for i, value in enumerate(operands)]

    if name == "where" and not tape.varies(args[0]):
        return [np.where(args[0].cpu().numpy(), *ids[1:])]
    if name == "pow" and np.all(nodes.value[ids[1]] == 2) and nodes.named(ids[0], "sqrt").all():
        return [nodes.operand(ids[0], 0)]  # a squared norm is a sum again
    if name == "log":
        return [_log(nodes, ids[0].ravel()).reshape(ids[0].shape)]
    template = tuple(OPERAND if chosen else value for value, chosen in zip(args, is_operand, strict=True))
    return [nodes.apply(name, kind, *ids, arguments=template, **options)]


def _log(nodes: Expressions, ids: np.ndarray) -> np.ndarray:
    """The log of a product of many variables is a sum, and that of an indicator is a constraint."""
    whole, owners, done = ids, np.arange(len(ids)), []
    while len(ids):
        opens = nodes.named(ids, "mul", "prod") & (nodes.width[ids] > 2) & (nodes.kinds(ids) == FLOAT)
        done.append((owners[~opens], ids[~opens]))
        parents, _, ids = nodes.all_operands(ids[opens])
        owners = owners[opens][parents]
    owners, ids = map(np.concatenate, zip(*done, strict=True))
    inner, parts = nodes.operand(ids, 0), ids != whole[owners]
    sizes = ids.copy()
    sizes[parts] = nodes.apply("abs", FLOAT, ids[parts])  # negative parts may come in pairs
    logs = nodes.apply("log", FLOAT, sizes)
    if len(done) > 1:
        with np.errstate(divide="ignore"):
            fixed = nodes.scope[ids] == 0
            logs[fixed] = nodes.constants(np.log(abs(nodes.value[ids[fixed]])))
    logs = np.where(nodes.named(ids, "exp"), inner, logs)
    if (indicator := nodes.named(ids, "cast") & (nodes.kinds(inner) == BOOL)).any():
        ends = nodes.scalar(0.0), nodes.scalar(-math.inf)
        logs[indicator] = nodes.apply("where", FLOAT, inner[indicator], *ends)
    if len(done) == 1:
        return logs
    return nodes.sums(logs[np.argsort(owners, kind="stable")], np.bincount(owners), np.ones(len(ids)), FLOAT)


def _move(tape: Tape, call: Call) -> list[np.ndarray]:
    """An operation that only moves entries does the same to their nodes. What it fills with zero is zero."""
    [output], named = call.outputs, dict(call.named)
    kind = kind_of(output)
    if "reduce" in named or any(map(tape.varies, [named.get("index"), *named.get("indices", ())])):
        return []

    def numbered(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(numbered, value))
        ids = 1.0 + tape.ids(value, kind)  # floats, which every operation takes
        return torch.tensor(ids, device=output.device) if isinstance(value, Tensor) else float(ids)

    for name in {"self", "tensors", "src", "source", "values", "value", "grad_output"} & set(named):
        named[name] = numbered(named[name])
    func = getattr(torch.ops.aten, call.name.removeprefix("_").removesuffix("_impl"))
    moved = func(
        *(named[one.name] for one in call.func._schema.arguments if one.name not in ("out", "unsafe"))
    )
    ids = moved.cpu().numpy().astype(np.int64) - 1
    return [np.where(ids < 0, tape.nodes.scalar(0, kind), ids)]


def _runs(ids: np.ndarray, dim: Any) -> tuple[np.ndarray, list[int]]:
    """One row for each run along the axes `dim`, which are all of them if it is empty."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(ids.ndim))
    moved = np.moveaxis(ids, axes, range(-len(axes), 0))
    split = ids.ndim - len(axes)
    return moved.reshape(math.prod(moved.shape[:split]), math.prod(moved.shape[split:])), axes


def _sum(tape: Tape, call: Call) -> list[np.ndarray]:
    [output], nodes = call.outputs, tape.nodes
    runs, _ = _runs(np.atleast_1d(tape.ids(call.args[0], kind_of(output))), call.named.get("dim"))
    kept = (nodes.scope[runs] != 0) | (nodes.value[runs] != 0)
    ids = nodes.sums(runs[kept], kept.sum(1), np.ones(kept.sum()), kind_of(output))
    return [ids.reshape(output.shape)]


def _along(tape: Tape, call: Call) -> list[np.ndarray]:
    """A function of each run along an axis, which a term calls on a stack of its values."""
    x, named = call.args[0], call.named
    if named.get("dim") in (None, []) or not x.ndim or not x.numel():
        return []
    promoted = call.name in ("prod", "cumsum", "cumprod", "logsumexp")
    ids = tape.ids(x, kind_of(call.outputs[0]) if promoted else None)
    runs, axes = _runs(ids, named["dim"])
    options = {
        name: value for name, value in named.items() if not isinstance(value, Tensor) and name != "dtype"
    }
    options |= {"dim": -1} | ({"keepdim": True} if "keepdim" in named else {})
    found = []
    for number, output in enumerate(call.outputs):
        op = Operation("along", call.name, kind_of(output), (number,), tuple(options.items()))
        made = tape.nodes.calls(op, runs, np.arange(output.numel() // len(runs)))
        if made.shape[1] > 1:
            made = np.moveaxis(made.reshape(*np.delete(ids.shape, axes), -1), -1, axes[0])
        found.append(made.reshape(output.shape))
    return found


def _mm(tape: Tape, call: Call) -> list[np.ndarray]:
    (a, b), [output], nodes = call.args[:2], call.outputs, tape.nodes
    kind = kind_of(output)
    if tape.varies(a) and tape.varies(b):
        check_size(a.numel() * b.shape[1])
        products = nodes.apply("mul", kind, tape.ids(a)[:, None], tape.ids(b).T)
        counts = np.full(output.numel(), len(b))
        ids = nodes.sums(products.ravel(), counts, np.ones(products.size), kind).reshape(output.shape)
    elif tape.varies(a):
        ids = _linear_map(nodes, tape.ids(a), b.t(), kind)
    else:
        ids = _linear_map(nodes, tape.ids(b).T, a, kind).T
    return [ids]


def _linear_map(nodes: Expressions, ids: np.ndarray, matrix: Tensor, kind: int) -> np.ndarray:
    """(n, k) nodes times the transpose of a constant (m, k) matrix, over its nonzero entries."""
    matrix, (m, k) = matrix.detach().cpu(), matrix.shape
    if matrix.layout != torch.strided:
        matrix = matrix.to_sparse_coo().coalesce()
        places, weights = matrix.indices().T.numpy(), matrix.values().double().numpy()
        places, weights = places[weights != 0], weights[weights != 0]
    else:
        # The layers of a network stay dense: its zeros cannot thin the graph once the inputs are mixed.
        mixed = (nodes.scope[ids] == nodes.scope[ids[:, :1]]).all()
        if k and kind == FLOAT and (mixed or torch.count_nonzero(matrix) == m * k):
            start = nodes.weights.add_once(matrix.double().numpy().ravel())
            return nodes.calls(Operation("matrix", "mm", kind), ids, start + k * np.arange(m), LINEAR)
        places = matrix.nonzero().numpy()
        weights = matrix[places[:, 0], places[:, 1]].double().numpy()
    check_size(len(ids) * len(weights))
    counts = np.tile(np.bincount(places[:, 0], minlength=m), len(ids))
    return nodes.sums(ids[:, places[:, 1]].ravel(), counts, np.tile(weights, len(ids)), kind).reshape(-1, m)


def _put(tape: Tape, call: Call) -> list[np.ndarray]:
    x, indices, values = call.args[:3]
    if not call.named["accumulate"] or any(map(tape.varies, indices)):
        return _move(tape, call)
    targets, kind = _positions(x, indices), kind_of(x)
    owners = np.r_[np.arange(x.numel()), targets.ravel()]
    operands = np.r_[tape.ids(x).ravel(), np.broadcast_to(tape.ids(values, kind), targets.shape).ravel()]
    order = np.argsort(owners, kind="stable")
    ids = tape.nodes.sums(operands[order], np.bincount(owners), np.ones(len(order)), kind)
    return [ids.reshape(x.shape)]


def _positions(x: Tensor, indices: list[Any]) -> np.ndarray:
    """Where the entries of `x[indices]` lie in the flattened x."""
    return torch.ops.aten.index(torch.arange(x.numel(), device=x.device).view(x.shape), indices).cpu().numpy()


def _index(tape: Tape, call: Call) -> list[np.ndarray]:
    (x, indices), [output], nodes = call.args[:2], call.outputs, tape.nodes
    varying = [axis for axis, index in enumerate(indices) if tape.varies(index)]
    if not varying:
        return [tape.ids(x).ravel()[_positions(x, indices)]]
    used = [axis for axis, index in enumerate(indices) if index is not None]
    if any(indices[axis].dtype in (torch.bool, torch.uint8) for axis in used):
        raise Untraceable("indexing by a mask that depends on the variables")
    # The indices' own axes stand where they stood if they are adjacent, and first otherwise.
    before = used[0] if used[-1] - used[0] < len(used) else 0
    after = output.ndim - before - max(indices[axis].ndim for axis in used)
    base = _positions(x, [torch.zeros_like(one) if tape.varies(one) else one for one in indices])
    sizes, strides = [x.shape[axis] for axis in varying], [math.prod(x.shape[axis + 1 :]) for axis in varying]

    def flat_index(start: np.ndarray, steps: list[int]) -> np.ndarray:
        for axis, size, step in zip(varying, sizes, steps, strict=True):
            index = tape.ids(indices[axis])[(..., *[None] * after)]
            start = nodes.apply("add", INT, nodes.apply("offset", INT, index, size=size, step=step), start)
        return start

    kind = kind_of(output)
    if not tape.varies(x):
        table = (x.double() if kind == FLOAT else x).detach().cpu().numpy().ravel()
        start = nodes.constants(np.asarray(nodes.tables[kind].add_once(table) + base), INT)
        return [nodes.apply("lookup", kind, flat_index(start, strides))]
    check_size(base.size * math.prod(sizes))
    choices = tape.ids(x).ravel()[
        base.reshape(-1, 1) + np.dot(strides, np.indices(sizes).reshape(len(sizes), -1))
    ]
    code = flat_index(nodes.scalar(0, INT), [math.prod(sizes[i + 1 :]) for i in range(len(sizes))])
    operands = np.column_stack([choices, np.broadcast_to(code, output.shape).ravel()])
    return [nodes.calls(Operation("along", "pick", kind), operands, np.arange(1)).reshape(output.shape)]
