"""`select` as a scikit-learn transformer. Importing this module imports scikit-learn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..data.containers import is_frame, unwrap
from ..sampler import Metro
from ..typing import (
    AnyTable,
    ColumnsLike,
    GroupsLike,
    Missing,
    OutcomeLike,
    SamplerLike,
    StatisticLike,
    TableLike,
    Task,
)
from .pipeline import select


class KnockoffSelector(SelectorMixin, BaseEstimator):
    """A scikit-learn transformer that keeps the columns that `select` discovers, and the fixed ones.

    If there are none, the next step gets no columns. `fdr`, `sampler`, `statistic`, `draws`, `groups`,
    `fixed`, `plus`, `copies`, `task` and `missing` are those of `select`.

    Args:
        random_state: Its `seed`, or a generator to draw that from.

    Attributes:
        selection_ (Selection): The result of `select`, after `fit`.

    Examples:
        >>> X = tm.GaussianChain([0.3] * 9).sample(300, seed=0).numpy()
        >>> tm.KnockoffSelector(fdr=0.2, random_state=0).fit_transform(X, X[:, :5].sum(1)).shape
        (300, 5)
    """

    def __init__(
        self,
        *,
        fdr: float = 0.1,
        sampler: SamplerLike | None = None,
        statistic: StatisticLike | None = None,
        draws: int = 1,
        groups: GroupsLike | None = None,
        fixed: ColumnsLike | None = None,
        plus: bool = True,
        copies: int | None = None,
        task: Task | None = None,
        missing: Missing = "auto",
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.fdr = fdr
        self.sampler = sampler
        self.statistic = statistic
        self.draws = draws
        self.groups = groups
        self.fixed = fixed
        self.plus = plus
        self.copies = copies
        self.task = task
        self.missing = missing
        self.random_state = random_state

    def fit(self, X: TableLike, y: OutcomeLike) -> KnockoffSelector:
        """Run `select` on the table `X` and the outcome `y`, and return this selector."""
        rows, _ = unwrap(X)
        validate_data(self, rows, y, skip_check_array=True)
        if not is_frame(rows):  # conversion to an array would lose a frame's labels, types and index
            X = validate_data(
                self,
                rows,
                ensure_min_samples=2,
                ensure_all_finite="allow-nan" if self._takes_blanks() else True,
            )
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if isinstance(seed, np.random.RandomState):
            seed = int(seed.randint(2**31))
        self.selection_ = select(X, y, seed=seed, **options)
        return self

    def transform(self, X: TableLike) -> AnyTable:
        """Return the kept columns of `X`. A dict counts as a data frame, and a masked entry becomes NaN."""
        return super().transform(unwrap(X)[0] if isinstance(X, Mapping | np.ma.MaskedArray) else X)

    def _takes_blanks(self) -> bool:
        return self.missing == "drop" or (self.missing != "refuse" and isinstance(self.sampler, Metro | None))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        # Columns to adjust for are no discoveries, but the model downstream needs them too.
        kept = [*self.selection_.selected, *self.selection_.fixed]
        return np.isin(np.arange(self.n_features_in_), kept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan, tags.input_tags.sparse = self._takes_blanks(), True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
