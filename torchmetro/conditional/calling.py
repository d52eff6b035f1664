"""Calling a user's trained predictor on rows as the user gave them, and leaving it as it was."""

from __future__ import annotations

import threading
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.containers import is_frame, library
from ..data.tables import Table
from ..models.cost import measure
from ..runtime.blocks import in_blocks
from ..runtime.budget import working_memory
from ..runtime.devices import HOST, users_default
from ..runtime.forks import undone_in_child
from ..runtime.noise import seeded_globals

# A torch function on a CPU slows down once its activations leave the cache, and its calls cost little.
_CACHE_BYTES = 2**23
_FEWEST_FAST_ROWS = 128
_COPIES_OF_A_ROW = 4  # ours, the one of the user's kind, and those that the predictor's own checks make
_ROWS_TO_WEIGH = 32
_AMPLE_BATCH_ROWS = 2**15  # a larger batch is no faster
_CLASSIFIER_METHODS = ("predict_proba", "decision_function", "predict")  # best first


class Predictor:
    """A module, a fitted estimator or a function, with the table whose rows it is asked about.

    Attributes:
        name: For messages.
        device: Where it computes.
        method: The estimator's method that is called; None for a module or a function.
        classes: A classifier's labels, in the order of its outputs.
        is_regressor: Whether it is known to estimate y itself.
        float_dtype: A module's, or None.
    """

    def __init__(self, predictor: Any, table: Table) -> None:
        self._table = table
        self.is_module = isinstance(predictor, nn.Module)
        owner = getattr(predictor, "__self__", predictor)
        self.name = getattr(predictor, "__name__", type(predictor).__name__)
        self.method: str | None
        if hasattr(owner, "classes_") and self.name in _CLASSIFIER_METHODS:
            predictor, self.method = owner, self.name  # so that its classes are known
        else:
            self.method = None if self.is_module else _method_name(predictor)
        self._function = getattr(predictor, self.method) if self.method else predictor
        self.classes = getattr(predictor, "classes_", None) if self.method else None
        self._is_scikit_learn = library(predictor) == "sklearn"
        self.is_regressor = self._is_scikit_learn and self.method == "predict" and self.classes is None
        # The owner of a method such as `network.forward` goes into eval mode too.
        layers = owner.modules() if isinstance(owner, nn.Module) else []
        self._layers = [layer for layer in layers if hasattr(layer, "training")]  # a frozen one has no mode
        self._changing_buffers = list(owner.buffers()) if isinstance(owner, nn.Module) else []

        self.device = table.source.device if isinstance(table.source, Tensor) else HOST
        self.float_dtype: torch.dtype | None = None
        self._values = table.values
        if self.is_module:
            _refuse_labels(table)
            state = list(chain(predictor.parameters(), predictor.buffers()))
            self.device = state[0].device if state else self.device
            self.float_dtype = next((one.dtype for one in state if one.is_floating_point()), None)
        self._batch_rows = len(table.values)

    @contextmanager
    def evaluating(self, seed: int) -> Iterator[None]:
        """The context of every call: eval mode, no gradients, and global generators that are put back."""
        flags = [(layer, True) for layer in self._layers if layer.training]

        def restore() -> None:
            for layer, training in flags:
                layer.training = training

        with ExitStack() as stack:
            stack.enter_context(undone_in_child(restore))
            stack.callback(restore)
            stack.enter_context(self._buffers_restored())
            for layer, _ in flags:
                layer.training = False
            if not self._layers:
                stack.enter_context(_running_statistics_frozen(flags))
            stack.enter_context(seeded_globals(seed, self.device))
            stack.enter_context(torch.no_grad())
            yield

    def first_output(self, rows: np.ndarray) -> Any:
        """The output for a few rows. It settles the dtype in which a module gets them."""
        errors = []
        for dtype in self._input_dtypes():
            try:
                if self.is_module:
                    self._values = self._table.values.to(dtype).to(self.device)
                return self._output(rows)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                errors.append(error)
        first = errors[0]
        if type(first).__name__ == "NotFittedError":
            raise ValueError(
                f"The predictor {self.name} is not fitted. Fit it on other rows than these, or leave it out."
            ) from first
        shape = (len(rows), *self._table.row_shape)
        raise ValueError(
            f"The predictor failed on rows of X of shape {shape}, with {type(first).__name__}: {first}\n"
            "Pass X in the form that it was trained on, or a function that converts the rows and calls it."
        ) from first

    def fit_batches(self, budget: int, read: Callable[[Any, np.ndarray], np.ndarray]) -> None:
        """Choose the size of a batch, so that its rows, activations and `read` stay within `budget`."""

        def call(count: int) -> None:
            rows = np.arange(count) % len(self._values)
            read(self._output(rows), rows)

        # Watching torch's operations costs an import, which an estimator in NumPy can do without.
        torch_bytes = 0 if self._is_scikit_learn else measure(call).peak_bytes
        numpy_bytes = 0.0 if self.is_module else _numpy_bytes_per_row(call, budget)
        row_bytes = _COPIES_OF_A_ROW * self._values.shape[1] * self._values.element_size()
        # A convolution's work space is hidden from the measurement, so activations count twice.
        most = working_memory(budget, self.device) / (row_bytes + 2 * torch_bytes + numpy_bytes)
        if self.device.type == "cpu" and (self.is_module or torch_bytes > row_bytes):
            most = min(most, max(_FEWEST_FAST_ROWS, _CACHE_BYTES / (row_bytes + torch_bytes)))
        self._batch_rows = max(2, int(most))

    def readings(
        self,
        read: Callable[[Any, np.ndarray], np.ndarray],
        rows: np.ndarray,
        columns: np.ndarray | None = None,
        values: Tensor | None = None,
    ) -> np.ndarray:
        """`read(output, rows)` for these rows, in batches, with any (len(rows), m) `values` in `columns`."""
        batches = []

        def work(block: slice, _: slice | None) -> None:
            size = block.stop - block.start
            # A lone row goes twice, since a predictor that ends in `squeeze()` would drop its axis.
            places = np.arange(block.start, block.stop).repeat(2 if size == 1 else 1)
            output = self._output(rows[places], columns, None if values is None else values[places])
            batches.append(read(output, rows[places])[:size])

        in_blocks(len(rows), self._batch_rows, work)
        return np.concatenate(batches)

    @contextmanager
    def _buffers_restored(self) -> Iterator[None]:
        """A module that was traced in training mode updates its running statistics in any mode.

        The first context finds out which buffers change, and later ones copy no others.
        """
        saved = [(buffer, buffer.detach().clone()) for buffer in self._changing_buffers]
        try:
            yield
        finally:
            changed = [(buffer, before) for buffer, before in saved if _differs(buffer, before)]
            for buffer, before in changed:
                buffer.data.copy_(before)
            self._changing_buffers = [buffer for buffer, _ in changed]

    def _output(
        self, rows: np.ndarray, columns: np.ndarray | None = None, values: Tensor | None = None
    ) -> Any:
        # The batch is a copy, so the predictor may write into it.
        batch = self._values.index_select(0, torch.from_numpy(rows).to(self._values.device))
        if columns is not None and values is not None:
            batch[:, torch.from_numpy(columns).to(batch.device)] = values.to(batch.dtype).to(batch.device)
        inputs = self._as_given(batch)
        with users_default(self.device if isinstance(inputs, Tensor) else None):
            return self._function(inputs)

    def _as_given(self, batch: Tensor) -> Any:
        table = self._table
        if self.is_module:
            inputs = batch.reshape(len(batch), *table.row_shape)
            # Of tensors, only a sparse one is rewrapped.
            return table.rewrap(inputs) if table.rewrap and isinstance(table.source, Tensor) else inputs
        if is_frame(table.source):
            # A row recurs in a batch. Its label would too, and joins on the index would then multiply rows.
            layout = table.source.iloc[np.zeros(len(batch), int)].reset_index(drop=True)
            table = replace(table, source=layout)
        return table.restore(batch)

    def _input_dtypes(self) -> list[torch.dtype]:
        """Those to try in turn. Whole numbers may be an embedding's tokens, or a dense layer's numbers."""
        own = self._table.values.dtype
        if not self.is_module:
            return [own]
        floats = self.float_dtype or own
        if not own.is_floating_point:
            return list(dict.fromkeys([own, self.float_dtype or torch.get_default_dtype(), torch.int64]))
        # A frame of several integer dtypes is read as floats.
        is_whole = all(dtype.kind in "biu" for dtype in self._table.dtypes())
        # A frozen module shows no parameters, and so no dtype.
        return list(dict.fromkeys([floats, torch.int64 if is_whole else own, torch.get_default_dtype()]))


def _method_name(predictor: Any) -> str | None:
    if isinstance(predictor, type):
        raise TypeError(f"predictor is the class {predictor.__name__}. Pass a trained instance of it.")
    methods = _CLASSIFIER_METHODS if hasattr(predictor, "classes_") else ("predict", "predict_proba")
    for method in methods:
        if callable(getattr(predictor, method, None)):
            return method
    if callable(predictor):
        return None
    raise TypeError(
        "predictor must be a trained module, a fitted estimator or a function of rows, not "
        f"{type(predictor).__name__}."
    )


def _refuse_labels(table: Table) -> None:
    for j, labels in enumerate(table.schema.categories):
        if labels is not None and labels != tuple(range(len(labels))):
            raise TypeError(
                f"X's {table.column(j)} holds labels, and a module takes tensors. Pass as `predictor` a "
                "function that encodes a table as you did in training, and calls the module."
            )


@contextmanager
def _running_statistics_frozen(flags: list[tuple[nn.Module, bool]]) -> Iterator[None]:
    """Put into eval mode any layer within a function that would learn from our rows, and note it in `flags`.

    Dropout there is left on, since the function may mean it. Other threads may go on training.
    """
    thread = threading.get_ident()

    def freeze(module: nn.Module, _: Any) -> None:
        # The layers of a scripted module run without hooks.
        for layer in module.modules() if isinstance(module, torch.jit.ScriptModule) else [module]:
            learns = getattr(layer, "running_mean", None) is not None and getattr(layer, "training", False)
            if learns and threading.get_ident() == thread:
                flags.append((layer, True))
                layer.training = False

    hook = nn.modules.module.register_module_forward_pre_hook(freeze)
    with undone_in_child(hook.remove), hook:
        yield


def _differs(buffer: Tensor, before: Tensor) -> bool:
    """Whether a dense buffer has other values than its copy."""
    return buffer.layout == torch.strided and buffer.shape == before.shape and not torch.equal(buffer, before)


def _numpy_bytes_per_row(call: Callable[[int], None], budget: int) -> float:
    """An upper bound, which includes a share of what a call takes however few its rows are."""
    for_two = _peak_bytes(lambda: call(2))
    if for_two / 2 * _AMPLE_BATCH_ROWS < budget:
        return for_two / 2
    # More rows give a closer bound, if they fit.
    for_one_more = _peak_bytes(lambda: call(3)) - for_two
    if for_one_more * _ROWS_TO_WEIGH > budget:
        return max(for_two / 2, for_one_more)
    return _peak_bytes(lambda: call(_ROWS_TO_WEIGH)) / _ROWS_TO_WEIGH


def _peak_bytes(call: Callable[[], None]) -> int:
    """The most memory that Python and NumPy take during the call; 0 if the user is tracing memory."""
    if tracemalloc.is_tracing():
        return 0
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
