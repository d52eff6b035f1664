"""`select` as a scikit-learn transformer. Importing this module imports scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..data.tables import is_frame
from .pipeline import select


class KnockoffSelector(SelectorMixin, BaseEstimator):
    """Keeps the columns that `select` discovers, and the fixed ones.

    It takes the options of `select`, with `random_state` for `seed`. After `fit`, `selection_` holds
    the `Selection`.
    """

    def __init__(
        self,
        *,
        fdr: float = 0.1,
        sampler: Any = None,
        statistic: Any = None,
        draws: int = 1,
        groups: Any = None,
        fixed: Any = None,
        plus: bool = True,
        random_state: Any = None,
    ) -> None:
        self.fdr = fdr
        self.sampler = sampler
        self.statistic = statistic
        self.draws = draws
        self.groups = groups
        self.fixed = fixed
        self.plus = plus
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> KnockoffSelector:
        if is_frame(X):  # conversion to an array would lose its labels, its types and its index
            validate_data(self, X, y, skip_check_array=True)
        else:
            X, y = validate_data(self, X, y, ensure_min_samples=2, multi_output=True)
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if isinstance(seed, np.random.RandomState):
            seed = int(seed.randint(2**31))
        self.selection_ = select(X, y, seed=seed, **options)
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        # Columns to adjust for are no discoveries, but the model downstream needs them too.
        kept = [*self.selection_.selected, *self.selection_.fixed]
        return np.isin(np.arange(self.n_features_in_), kept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
