"""A hash of the operations that a function runs, with the numbers and the outside tensors that they read.

Its answers alone would not show every change: a few rows reach neither all of a table nor every threshold.
"""

import hashlib
import io
import pickle
import uuid
import weakref
import zlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .watching import Watcher, dense_parts, tensors_in, uncompiled

_PLAIN = {int, float, bool, str, type(None)}
_SELF_DESCRIBING = (complex, torch.dtype, torch.device, torch.layout, torch.memory_format)


def fingerprint(function: Callable[[Tensor], Tensor], rows: Tensor) -> tuple[Tensor, bytes]:
    """`function(rows)`, and the hash."""
    with uncompiled(), _Log() as log:
        result = function(rows)
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # so that equal entries give equal bytes, whichever objects they are
    pickler.dump(log.entries)
    return result, hashlib.blake2b(buffer.getbuffer()).digest()


class _Log(Watcher):
    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Any] = []
        self._results: list[weakref.ref] = []
        self._numbers: dict[int, int] = {}  # their positions, by the id of the tensor
        self._sums: weakref.WeakKeyDictionary[torch.UntypedStorage, int] = weakref.WeakKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.entries.append(func.__name__)
        self._add((*args, *kwargs.items()) if kwargs else args)
        result = func(*args, **(kwargs or {}))
        for tensor in (result,) if isinstance(result, Tensor) else tensors_in([result]):
            self._numbers[id(tensor)] = len(self._results)
            self._results.append(weakref.ref(tensor))
        return result

    def _add(self, values: Any) -> None:
        """The entries stay flat, since a loop's thousands of containers would wake the garbage collector."""
        entries = self.entries
        for value in values:
            if type(value) in _PLAIN:
                entries.append(value)
            elif (number := self._numbers.get(id(value))) is not None and self._results[number]() is value:
                entries += b"result", number
            elif isinstance(value, (list, tuple)):
                entries += b"sequence", len(value)
                self._add(value)
            else:
                entries += b"other", repr(self._read(value))

    def _read(self, value: Any) -> Any:
        if isinstance(value, _SELF_DESCRIBING):
            return value
        try:
            if isinstance(value, Tensor) and (parts := dense_parts(value)):
                return [(self._sum(t), t.dtype, t.shape, t.stride(), t.storage_offset()) for t in parts]
        except RuntimeError:
            pass
        return uuid.uuid4()  # what cannot be read may have changed

    def _sum(self, tensor: Tensor) -> int:
        if (storage := tensor.untyped_storage()) not in self._sums:
            data = tensor.new_empty(0, dtype=torch.uint8).set_(storage).cpu().numpy().data
            self._sums[storage] = zlib.crc32(data)
        return self._sums[storage]
