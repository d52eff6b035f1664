"""Tensors, arrays and data frames as one numeric matrix, and back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.devices import computable
from .containers import Rewrap, is_frame, take_rows, unwrap
from .frames import EXACT_INTEGERS, encode_frame, is_plain, numeric_dtype, restore_frame, too_large
from .schema import Schema, decode_columns, describe_column
from .shapes import check_layout

_LEAVE_OUT = "Leave out those rows; filling them in would make false discoveries."


@dataclass(frozen=True)
class Table:
    """A user's table as numbers. It is read once, and the layers pass it on in this form.

    Knockoffs are tables too. They share the `source` of their original, which lends them its kind, dtypes
    and index. `values` may share memory with `source`, so never write to it.

    A row of `source` may have several axes. `values` is flat even so, with a row's entries in C order.
    """

    source: Any  # a tensor, an array or a data frame
    values: Tensor  # (n, p), read in the source's own dtype where it has one; labels are codes, blanks NaN
    schema: Schema
    rewrap: Rewrap | None = None  # if the user's table was of another kind

    def column(self, j: int) -> str:
        """How errors speak of column j."""
        return self.schema.column(j)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The columns' labels, or their positions if they have none."""
        return self.schema.names or tuple(range(self.values.shape[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one row, as the user gave it."""
        return tuple(self.source.shape[1:])

    def dtypes(self) -> list[np.dtype]:
        """The numeric dtype in which each column is handed back."""
        n_columns = self.values.shape[1]
        if is_frame(self.source):
            return [
                np.dtype(np.int64) if labels is not None else numeric_dtype(dtype)
                for dtype, labels in zip(self.source.dtypes, self.schema.categories, strict=True)
            ]
        if not isinstance(self.source, Tensor):
            return [numeric_dtype(self.source.dtype)] * n_columns
        if self.values.dtype == torch.bfloat16:
            return [np.dtype(np.float16)] * n_columns
        return [torch.empty(0, dtype=self.values.dtype).numpy().dtype] * n_columns

    def with_values(self, values: Tensor, schema: Schema) -> Table:
        """Other (n, p) values, coded by `schema`, as if they had been restored like this table and read.

        Each is rounded to its column's dtype. A knockoff with more digits than its original could be told
        from it.
        """
        if schema.categories != self.schema.categories:
            restored = replace(self, schema=schema).as_source(values)
            return replace(read_table(restored, blanks=True), rewrap=self.rewrap)
        if is_frame(self.source) and not is_plain(self.source):
            rounded = values.numpy().copy()
            for j, dtype in enumerate(self.dtypes()):
                if dtype in (np.float16, np.float32):
                    rounded[:, j] = rounded[:, j].astype(dtype)
            values = torch.from_numpy(rounded)
        return replace(self, values=_in_bytes_if_small(values))

    def take(self, rows: np.ndarray) -> Table:
        """The rows at these positions."""
        taken = replace(self, source=take_rows(self.source, rows), values=self.values[rows])
        return taken.without_unused_labels()

    def without_unused_labels(self) -> Table:
        """The table coded by the labels that occur in it, as reading it afresh would give."""
        if not any(self.schema.categories):
            return self
        values, categories = self.values.clone(), list(self.schema.categories)
        for j, labels in enumerate(categories):
            if labels is not None:
                filled = ~values[:, j].isnan()
                used, codes = values[filled, j].unique(return_inverse=True)
                values[filled, j] = codes.to(values.dtype)
                categories[j] = tuple(labels[int(code)] for code in used) or None
        return replace(self, values=values, schema=replace(self.schema, categories=tuple(categories)))

    def restore(self, values: Tensor) -> Any:
        """`values` as the same kind of table as the user's, with its row shape, dtypes, device and labels."""
        restored = self.as_source(values)
        return restored if self.rewrap is None else self.rewrap(restored)

    def as_source(self, values: Tensor) -> Any:
        """`values` as a tensor, an array or a data frame, whichever the source is.

        A data frame needs one row of values for each of its own. The others take any number.
        """
        if is_frame(self.source):
            return restore_frame(values.cpu().numpy(), self.source, self.schema)
        rows = self._as_flat_source(values)
        return rows if len(self.row_shape) == 1 else rows.reshape(*values.shape[:-1], *self.row_shape)

    def _as_flat_source(self, values: Tensor) -> Any:
        if isinstance(self.source, Tensor):
            return values.to(self.source.device, self.source.dtype)
        array = values.cpu().numpy()
        if self.source.dtype.kind in "biuf":
            return array.astype(self.source.dtype, copy=False)
        labelled = np.column_stack(list(decode_columns(array, self.schema)))
        return labelled.astype(object if self.source.dtype == object else self.source.dtype.kind)

    def per_column(self, numbers: Tensor) -> Any:
        """One number per column, as a tensor, an array or a series to match the source."""
        if isinstance(self.source, Tensor):
            return numbers.to(self.source.device)
        if is_frame(self.source):
            import pandas as pd

            return pd.Series(numbers.numpy(), index=self.source.columns)
        return numbers.numpy()


def working_dtype(values: Tensor) -> torch.dtype:
    """The float type to compute in: one that holds every value of the input exactly."""
    return torch.float32 if values.dtype.itemsize < 4 or values.dtype == torch.float32 else torch.float64


def read_table(
    table: Any, schema: Schema | None = None, *, name: str = "X", first_row: int = 0, blanks: bool = False
) -> Table:
    """Encode `table` by `schema`, or by one inferred from it. `name` and `first_row` are for errors.

    A `Table` is passed on as it is, unless `schema` codes its labels differently.
    """
    if isinstance(table, Table):
        return _recoded(table, schema, name, first_row, blanks)
    source, rewrap = unwrap(table, name)
    if source.ndim < 2 or 0 in source.shape[1:]:
        raise ValueError(
            f"{name} must be a table of shape (rows, columns) or (rows, ...), not {tuple(source.shape)}. "
            f"For a single row pass {name}[None]; for a single column, {name}[:, None]."
        )
    names = tuple(source.columns) if is_frame(source) else None
    if schema is not None:
        _check_columns(name, tuple(source.shape), names, schema)
    row_shape = tuple(source.shape[1:]) if source.ndim > 2 else None
    flat = source if row_shape is None else source.reshape(len(source), math.prod(row_shape))
    known = (None,) * flat.shape[1] if schema is None else schema.categories
    if isinstance(source, Tensor) or (not is_frame(source) and source.dtype.kind in "biuf"):
        _check_codes_are_labels(name, schema)

    if isinstance(source, Tensor):
        if source.is_complex():
            raise TypeError(f"{name} is complex. Pass real and imaginary parts as separate columns.")
        values, categories = computable(flat.detach()), known
    elif is_frame(source) and is_plain(source) and not any(known):
        values, categories = _share(source.to_numpy()), known
    elif not is_frame(source) and source.dtype.kind in "biuf":
        values, categories = _share(flat), known
    else:
        values, categories = encode_frame(flat, names, schema, name, first_row)
    result = Table(source, values, _completed(Schema(names, categories, row_shape), schema), rewrap)
    if values.dtype == torch.int64 and len(values) and not values.is_meta:
        for j in ((values.amax(0) > EXACT_INTEGERS) | (values.amin(0) < -EXACT_INTEGERS)).nonzero()[:1, 0]:
            raise too_large(name, result.column(int(j)))
    # A finite sum rules out both faults in one cheap pass.
    if values.is_floating_point() and not values.is_meta and not values.sum().isfinite():
        if where := _locate(values.isinf(), result, first_row):
            raise ValueError(
                f"{name} has an infinite value {where}. Correct it, or make it NaN if it is missing."
            )
        if not blanks:
            refuse_blanks(result, _LEAVE_OUT, name, first_row)
    return result


def _recoded(table: Table, schema: Schema | None, name: str, first_row: int, blanks: bool) -> Table:
    if schema is not None and schema.categories != table.schema.categories:
        rows = table.as_source(table.values)
        recoded = read_table(rows, schema, name=name, first_row=first_row, blanks=blanks)
        return replace(recoded, rewrap=table.rewrap)
    if schema is not None:
        _check_columns(name, tuple(table.source.shape), table.schema.names, schema)
        table = replace(table, schema=_completed(table.schema, schema))
    if not blanks and has_blanks(table.values):
        refuse_blanks(table, _LEAVE_OUT, name, first_row)
    return table


def _completed(own: Schema, expected: Schema | None) -> Schema:
    """A table's schema, with the expected names and shape if it has none of its own."""
    if expected is None:
        return own
    return Schema(own.names or expected.names, own.categories, own.shape or expected.shape)


def _in_bytes_if_small(values: Tensor) -> Tensor:
    """Genotypes often come as int64, so the copies of a genome would take eight times what they need."""
    if values.dtype not in (torch.int16, torch.int32, torch.int64) or not values.numel():
        return values
    lowest, highest = values.aminmax()
    return values.to(torch.int8) if lowest >= -128 and highest <= 127 else values


def refuse_blanks(table: Table, remedy: str, name: str = "X", first_row: int = 0) -> None:
    if where := _locate(table.values.isnan(), table, first_row):
        raise ValueError(f"{name} has a missing value {where}. {remedy}")


def has_blanks(values: Tensor) -> bool:
    return (
        values.is_floating_point()
        and not values.is_meta
        and bool(values.sum().isnan() and values.isnan().any())
    )


def _locate(cells: Tensor, table: Table, first_row: int) -> str:
    columns = cells.any(0).nonzero()[:, 0].tolist()
    if not columns:
        return ""
    row, others = int(cells[:, columns[0]].nonzero()[0]), [table.column(j) for j in columns[1:]]
    rest = ", ".join(others[:10]) + (f" and {len(others) - 10} more" if len(others) > 10 else "")
    return (
        f"in row {first_row + row}, {table.column(columns[0])}{f', and others in {rest}' if others else ''}"
    )


def _check_columns(
    name: str, shape: tuple[int, ...], names: tuple[Hashable, ...] | None, schema: Schema
) -> None:
    """`shape` is that of the whole table, as the user gave it."""
    p = len(schema.categories)
    if names is not None and schema.names is not None and names != schema.names:
        missing = [label for label in schema.names if label not in names]
        extra = [label for label in names if label not in schema.names]
        faults = [f"{verb} {found[:5]}" for verb, found in (("lacks", missing), ("adds", extra)) if found]
        raise ValueError(
            f"{name} must have the expected columns in their order, but it "
            f"{' and '.join(faults) or 'has them in another order'}. Pass {name}[list(model.names)]."
        )
    count = math.prod(shape[1:])
    if count == p:
        check_layout(name, shape[1:], schema.shape)
        return
    if len(shape) > 2 and shape[-1] == p:
        remedy = f"If the rows lie along several axes, pass {name}.reshape(-1, {p})."
    elif math.prod(shape) == p and (len(shape) > 2 or schema.shape):
        remedy = f"For a single row pass {name}[None]."
    elif schema.shape:
        remedy = f"Pass rows of shape {schema.shape}."
    else:
        remedy = "Pass one column per variable."
    found = f"{count} columns" + (f", in rows of shape {shape[1:]}," if len(shape) > 2 else "")
    raise ValueError(f"{name} has {found} where {p} are expected. {remedy}")


def _check_codes_are_labels(name: str, schema: Schema | None) -> None:
    """A bare number stands for a label's code, which would be ambiguous if the labels were other numbers."""
    for j, labels in enumerate(schema.categories if schema else ()):
        if (
            schema
            and labels
            and not any(isinstance(one, str) for one in labels)
            and labels != tuple(range(len(labels)))
        ):
            raise ValueError(
                f"The model knows {describe_column(j, schema.names)} by the categories {list(labels[:8])}, "
                f"so {name} must be a data frame."
            )


def _share(array: np.ndarray) -> Tensor:
    if array.dtype.kind == "u" and array.itemsize > 1:  # torch can do little with these
        # The largest would wrap round, and escape the check of their size.
        array = (array.clip(max=2**62) if array.itemsize == 8 else array).astype(np.int64)
    elif array.itemsize > 8:
        array = array.astype(np.float64)
    elif not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(array)
