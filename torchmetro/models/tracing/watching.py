"""Watching the operations that a function runs, and a fingerprint of them."""

import hashlib
import sys
import uuid
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class Watcher(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first trace would spend a second importing the compiler


def uncompiled() -> AbstractContextManager[Any]:
    """In this context a function made by `torch.compile` runs its operations one by one."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


def storage_of(tensor: Tensor) -> torch.UntypedStorage:
    with torch._C.DisableTorchFunction():
        return _parts(tensor)[0].untyped_storage()


def tensors_in(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def fingerprint(function: Callable[[Tensor], Tensor], rows: Tensor) -> tuple[Tensor, str]:
    """`function(rows)`, and a hash of its operations with the numbers and outside tensors that they read.

    Answers alone would not do: a few rows reach neither every entry of a table nor every threshold.
    """
    with uncompiled(), _Fingerprint() as watcher:
        result = function(rows)
    return result, watcher.hash.hexdigest()


class _Fingerprint(Watcher):
    def __init__(self) -> None:
        super().__init__()
        self.hash, self._count = hashlib.blake2b(), 0
        self._names: weakref.WeakKeyDictionary[torch.UntypedStorage, str] = weakref.WeakKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.hash.update(f"{func.name()}{self._describe((*args, *kwargs.items()))}".encode())
        result = func(*args, **kwargs)
        for tensor in tensors_in([result]):
            for part in _parts(tensor):
                self._count += 1
                self._names.setdefault(part.untyped_storage(), f"result {self._count}")
        return result

    def _describe(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(self._describe, value))
        if not isinstance(value, Tensor):
            return value
        return [
            (self._name(part), part.dtype, part.shape, part.stride(), part.storage_offset())
            for part in _parts(value)
        ]

    def _name(self, tensor: Tensor) -> str:
        if (storage := tensor.untyped_storage()) not in self._names:
            try:
                data = tensor.new_empty(0, dtype=torch.uint8).set_(storage).cpu().numpy().data
                self._names[storage] = f"constant {zlib.crc32(data)}"
            except RuntimeError:  # what cannot be read may have changed
                self._names[storage] = uuid.uuid4().hex
        return self._names[storage]


def _parts(tensor: Tensor) -> list[Tensor]:
    """The dense tensors that hold it, its values first."""
    if tensor.is_nested:
        return [tensor.values()]
    if tensor.layout == torch.strided:
        return [tensor]
    if tensor.is_sparse:
        return [tensor._values(), tensor._indices()]
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        return [tensor.values(), tensor.crow_indices(), tensor.col_indices()]
    if tensor.layout in (torch.sparse_csc, torch.sparse_bsc):
        return [tensor.values(), tensor.ccol_indices(), tensor.row_indices()]
    return []
