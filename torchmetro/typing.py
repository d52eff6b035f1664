"""What the public functions accept. Protocols stand for the types of libraries that are imported late."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Protocol, SupportsFloat, TypeAlias, TypeVar

_Item = TypeVar("_Item", covariant=True)


class ArrayLike(Protocol):
    """A tensor, an array, a data frame or a series."""

    def __array__(self) -> Any: ...
    def __len__(self) -> int: ...


class ListLike(Protocol[_Item]):
    """A list, a tuple or another sequence, but not a string."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[_Item]: ...
    def __getitem__(self, index: int, /) -> _Item: ...
    def __contains__(self, value: object, /) -> bool: ...  # a string's takes only strings


class SparseLike(Protocol):
    """A SciPy sparse matrix."""

    def toarray(self) -> Any: ...


class GraphLike(Protocol):
    """A networkx graph."""

    @property
    def nodes(self) -> object: ...
    @property
    def edges(self) -> object: ...


class SamplerLike(Protocol):
    """`Metro`, or anything else whose `sample(X, seed=...)` returns knockoffs."""

    def sample(self, X: Any, /, *, seed: int) -> Any: ...


class EstimatorLike(Protocol):
    """A scikit-learn estimator."""

    def fit(self, X: Any, y: Any, /) -> object: ...


RowsLike: TypeAlias = Sequence[ArrayLike | ListLike[object]]
"""A list of rows."""
TableLike: TypeAlias = ArrayLike | RowsLike | SparseLike | Mapping[Any, Any]
"""An (n, p) tensor, array, sparse matrix, list of rows, dict of columns, or pandas, polars or Arrow table.

Strings and categories are labels. NaN, None, nulls and masked entries are blanks. A tensor or an array may
also be (n, ...), as images and sequences are. Its columns are then the entries of a row, in C order.
"""
OutcomeLike: TypeAlias = ArrayLike | ListLike[object]
"""A number, a row of numbers, a class label, or a time and an event, for each row of a table."""
Task: TypeAlias = Literal["regression", "classification", "survival"]
"""How an outcome is read: as numbers, as classes, or as censored times."""
Missing: TypeAlias = Literal["auto", "hold", "draw", "drop", "refuse"]
"""What a selection does about blank cells."""
Holding: TypeAlias = Literal["hold", "refuse"]
"""What a sampler does about them."""
Multiplicity: TypeAlias = Literal["bh", "by"]
"""How p-values become discoveries: by Benjamini and Hochberg, or by Benjamini and Yekutieli."""
NumbersLike: TypeAlias = ArrayLike | Sequence[SupportsFloat | ArrayLike | ListLike[Any]]
"""Numbers in a tensor, an array, a data frame, a series or nested lists."""
ColumnLike: TypeAlias = Hashable
"""A column's name or, if no column has that name, its position."""
ColumnsLike: TypeAlias = str | int | Iterable[ColumnLike]
"""One column, or several."""
GroupsLike: TypeAlias = ArrayLike | ListLike[Hashable] | Mapping[Any, Any]
"""One group label for each column: in their order, or in a mapping or series by column name.

Or a mapping from each group's label to a list of its columns. Any other column then stands alone.
Or an array of labels in the shape of a row, with or without its channels.
"""
StatisticLike: TypeAlias = Callable[[Any, Any, Any], NumbersLike] | EstimatorLike
"""A statistic of this package, a function of `(X, Xk, y)`, or a scikit-learn estimator."""
PredictorLike: TypeAlias = Callable[[Any], Any] | EstimatorLike
"""A trained module, a fitted scikit-learn estimator, or a function of a batch of rows."""
LossLike: TypeAlias = Callable[[Any, Any], Any]
"""A function of a predictor's output and the outcomes of the same rows."""
SameTable = TypeVar("SameTable", bound=ArrayLike)
"""The kind of table that was passed in."""
AnyTable: TypeAlias = Any
"""A result whose kind (tensor, array or pandas) is known only at run time, and so is not checked."""
