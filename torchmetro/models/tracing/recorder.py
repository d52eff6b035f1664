"""Runs a function on real tensors, and keeps beside each storage the node that each of its entries holds.

So a view needs no rule, and neither does a write through one: a tensor's nodes are the same view of its
storage's nodes. A storage with no nodes is a constant.
"""

import sys
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .decompositions import DECOMPOSITIONS, INVERTED
from .expressions import Expressions, Untraceable
from .rules import Call, kind_of, rule_for
from .watching import Watcher, storage_of, tensors_in, uncompiled

_TO_HOST = {"numpy", "__array__", "tolist", "__dlpack__", "data_ptr", "untyped_storage", "apply_"}
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full"}
_SHAPE_ONLY |= {"new_empty", "new_empty_strided", "is_same_size"}


def record(function: Callable[[Tensor], Tensor], rows: Tensor, nodes: Expressions, kind: int) -> np.ndarray:
    """The nodes of `function(rows)`, of this kind."""
    recorder = Recorder(nodes)
    recorder.write(rows, nodes.variables(rows.shape))
    try:
        with uncompiled(), _HostGuard(recorder), recorder:
            result = function(rows)
    finally:
        if recorder.failure:  # the function may have caught it, and gone another way
            raise recorder.failure
    return recorder.ids(result, kind)


class _Schema(NamedTuple):
    name: str  # without the mark of an in-place operation
    names: list[str]
    defaults: dict[str, Any]
    written: list[str]
    composite: bool  # made of other operations, which autograd unpacks except within this mode
    view: bool
    random: bool
    reads_values: bool  # to return a Python value, or to choose its result's shape


@cache
def _schema(func: Any) -> _Schema:
    arguments, tags = func._schema.arguments, set(func.tags)
    name = func.overloadpacket.__name__
    if name.startswith("__"):
        name = name.strip("_").removeprefix("i")
        name = "bitwise_" + {"lshift": "left_shift", "rshift": "right_shift"}.get(name, name)
    name = name.removesuffix("_")
    on_values = bool(tags & {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape})
    return _Schema(
        name,
        [one.name for one in arguments],
        {one.name: one.default_value for one in arguments if one.has_default_value()},
        [one.name for one in arguments if one.alias_info and one.alias_info.is_write],
        func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd),
        func.is_view or name in ("_unsafe_view", "unsafe_split") or torch.Tag.inplace_view in tags,
        torch.Tag.nondeterministic_seeded in tags and "attention" not in name,
        on_values and name != "index",
    )


class Recorder(Watcher):
    def __init__(self, nodes: Expressions) -> None:
        super().__init__()
        self.nodes, self.paused = nodes, False
        self.failure: Exception | None = None
        self._shadows: weakref.WeakKeyDictionary[torch.UntypedStorage, np.ndarray]
        self._shadows = weakref.WeakKeyDictionary()

    def varies(self, value: Any) -> bool:
        return (
            isinstance(value, Tensor) and value.layout == torch.strided and storage_of(value) in self._shadows
        )

    def ids(self, value: Tensor | float, kind: int | None = None) -> np.ndarray:
        """The nodes of a tensor or a number, cast to `kind`. Never write to them."""
        own = kind_of(value)
        kind = own if kind is None else kind
        if not isinstance(value, Tensor):
            return self.nodes.scalar(value, kind)
        if self.varies(value):
            return self.nodes.cast(self._view(value), own, kind)
        if kind < own:
            value = value.to((torch.bool, torch.int64)[kind])
        if not value.ndim:
            return self.nodes.scalar(value.item(), kind)
        # An expanded constant is stored once.
        once = value[tuple(slice(None if stride else 1) for stride in value.stride())]
        return np.broadcast_to(self.nodes.constants(once.detach().cpu().double().numpy(), kind), value.shape)

    def write(self, tensor: Tensor, ids: np.ndarray) -> None:
        if tensor.layout != torch.strided:
            raise Untraceable("a sparse tensor that depends on the variables")
        size = storage_of(tensor).nbytes() // tensor.element_size()
        if len(self._shadows.get(storage_of(tensor), ())) < size:
            self._shadows[storage_of(tensor)] = np.zeros(size, np.int64)
        self._view(tensor)[...] = ids

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._follow(func, args, kwargs or {})
        except Exception as error:
            self.failure = self.failure or error
            raise

    def _follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        schema, varying = _schema(func), any(map(self.varies, tensors_in((*args, *kwargs.values()))))
        if schema.random:
            raise Untraceable(f"the random numbers of `{schema.name}`")
        if not varying or self.paused or schema.name in _SHAPE_ONLY:
            return func(*args, **kwargs)
        if schema.composite:
            with self:
                return func.decompose(*args, **kwargs)
        if schema.view and func is not torch.ops.aten.view.dtype:
            return func(*args, **kwargs)
        if schema.view or schema.reads_values:
            name = "item` or `bool" if schema.name in ("_local_scalar_dense", "is_nonzero") else schema.name
            raise Untraceable(f"`{name}`, by which the values steer the computation")

        named = schema.defaults | dict(zip(schema.names, args, strict=False)) | kwargs
        written = list(tensors_in([named.get(name) for name in schema.written]))
        for tensor in written:
            if not self.varies(tensor):  # what stays of it is about to stand beside variables
                whole = tensor.new_empty(0).set_(storage_of(tensor))
                self.write(whole, self.ids(whole))
        twin = NotImplemented
        if schema.name in DECOMPOSITIONS and not (
            schema.name in INVERTED and self.varies(args[INVERTED[schema.name]])
        ):
            with self:
                twin = DECOMPOSITIONS[schema.name](*(named.get(n) for n in schema.names if n != "out"))
        result = func(*args, **kwargs)

        outputs = list(tensors_in([result])) or written
        if twin is not NotImplemented:
            found = [self.ids(twin, kind_of(outputs[0]))]
        else:
            found = rule_for(func, schema.name)(self, Call(schema.name, func, args, kwargs, named, outputs))
        for i, tensor in enumerate(outputs):
            ids = found[i] if i < len(found) else self.nodes.opaque(schema.name, tensor.shape)
            self.write(tensor, self._folded(ids, tensor))
        return result

    def _folded(self, ids: np.ndarray, output: Tensor) -> np.ndarray:
        """Nodes without a variable, as in padding, become the constants that the function worked out."""
        if (fixed := (self.nodes.scope[ids] == 0) & (self.nodes.count[ids] > 0)).any():
            ids, fixed = np.broadcast_to(ids, output.shape).copy(), np.broadcast_to(fixed, output.shape)
            ids[fixed] = self.nodes.constants(output.detach().cpu().double().numpy()[fixed], kind_of(output))
        return ids

    def _view(self, tensor: Tensor) -> np.ndarray:
        if not tensor.numel():
            return np.zeros(tensor.shape, np.int64)
        shadow, strides = self._shadows[storage_of(tensor)], [8 * step for step in tensor.stride()]
        return np.ndarray(tensor.shape, np.int64, shadow, 8 * int(tensor.storage_offset()), strides)


def _caller() -> str:
    """The module that called the function which a mode is handling. A default device is a mode in between."""
    frame = sys._getframe(1)
    while frame.f_code.co_name == "__torch_function__" and frame.f_back:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "")


class _HostGuard(TorchFunctionMode):
    """Sees the ways out of torch that dispatch no operation, where a variable would pass for a constant."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, recorder, kwargs = getattr(func, "__name__", ""), self._recorder, kwargs or {}
        if name in _TO_HOST or name in _FROM_LISTS:
            leaving = args if name in _TO_HOST else [one for one in args if isinstance(one, list | tuple)]
            if any(map(recorder.varies, tensors_in(leaving))):
                recorder.failure = Untraceable(f"`{name.strip('_')}`, which takes the values out of torch")
                raise recorder.failure
        elif name == "__bool__" and _caller() == "torch.distributions.distribution":
            recorder.paused = True  # an argument check either raises or changes nothing
            try:
                return func(*args)
            finally:
                recorder.paused = False
        elif name == "one_hot" and (classes := (*args[1:], kwargs.get("num_classes", -1))[0]) > 0:
            return torch.eye(classes, dtype=torch.int64, device=args[0].device)[args[0]]
        return func(*args, **kwargs)
