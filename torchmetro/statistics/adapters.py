"""Scikit-learn estimators and plain functions as statistics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.containers import is_frame
from ..data.tables import working_dtype
from ..runtime.devices import users_default
from ..runtime.noise import derive_seed
from ..typing import AnyTable, EstimatorLike, NumbersLike, OutcomeLike, TableLike, Task
from .mlr import MLRStatistic
from .statistic import Design, Statistic, difference

TRAINED_ON_THESE_ROWS = (
    "{what} looks as if it was trained on these rows: {sign}. If so, it has fitted their noise, and many "
    "discoveries are false. Train it on other rows than those that you test."
)


class FunctionStatistic(Statistic):
    """Any function as a statistic, called as `statistic(X, Xk, y)`. `select` wraps a function itself.

    Args:
        function: Gets only `(X, Xk, y)`: two tables of X's kind, each of d standardised features swapped at
            random, and y as given. Returns d statistics, or 2d importances with its first argument's first.
            It need not be antisymmetric, but must not reach the original X by another route. With
            several copies, each table holds half of the versions side by side. The tables are (n, d) even
            if the rows of X have several axes.

    Examples:
        >>> X, Xk = tm.GaussianChain([0] * 7).sample(300, seed=0).chunk(2, 1)  # independent columns
        >>> marginal = tm.FunctionStatistic(lambda X, Xk, y: abs(y @ X) - abs(y @ Xk))
        >>> print(marginal(X, Xk, X[:, 2], seed=0).argmax())
        2
    """

    def __init__(self, function: Callable[[AnyTable, AnyTable, AnyTable], NumbersLike]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable as function(X, Xk, y), not {function!r}.")
        self.function = function

    def contrast(self, design: Design) -> Tensor:
        first, second = (_like_source(half, design) for half in design.inputs.chunk(2, 1))
        with users_default():
            result = self.function(first, second, design.y)
        scores = result if isinstance(result, Tensor) else torch.tensor(np.array(result, dtype=np.float64))
        d = len(design.feature_names)
        if scores.shape not in ((d,), (2 * d,)):
            raise ValueError(
                f"The statistic returned shape {tuple(scores.shape)} for tables of {d} features. Return {d} "
                f"statistics or {2 * d} importances; groups and categories are summed for you."
            )
        return scores if len(scores) == d else difference(scores.cpu().double())


class EstimatorStatistic(Statistic):
    """Any scikit-learn estimator as a statistic, called as `statistic(X, Xk, y)`. `select` wraps one itself.

    Args:
        estimator: A clone is fitted to [X, Xk]. Importance is `abs(coef_)` or `feature_importances_`, also
            inside a search or a pipeline of scalers. Failing those, it is how far `score` falls on a held-out
            quarter of the rows when a feature takes its partner's values.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> X, Xk = tm.GaussianChain([0] * 7).sample(300, seed=0).chunk(2, 1)  # independent columns
        >>> print(tm.EstimatorStatistic(Ridge())(X, Xk, X[:, 2], seed=0).argmax())
        2
    """

    def __init__(self, estimator: EstimatorLike) -> None:
        if not hasattr(estimator, "fit") or isinstance(estimator, type):
            raise TypeError(f"estimator must be an instance with a fit method, not {estimator!r}.")
        self.estimator = estimator

    def check(self, X: TableLike, y: OutcomeLike, task: Task | None) -> Task | None:
        from sklearn.base import ClassifierMixin, RegressorMixin

        final = self.estimator.steps[-1][1] if hasattr(self.estimator, "steps") else self.estimator
        kinds: dict[Task, type] = {"classification": ClassifierMixin, "regression": RegressorMixin}
        own = next((name for name, kind in kinds.items() if isinstance(final, kind)), None)
        if task and own and task != own:
            raise ValueError(f"task is {task!r}, but {type(final).__name__} is for {own}. Leave task out.")
        return super().check(X, y, task or own)

    def contrast(self, design: Design) -> Tensor:
        Z = design.inputs.cpu().numpy()
        y = np.asarray(design.y.detach().cpu() if isinstance(design.y, Tensor) else design.y)
        y = y[:, 0] if y.shape[1:] == (1,) else y
        with users_default():
            importance = _own_importance(self._fit(Z, y, design.seed), Z.shape[1])
            if importance is None:
                importance = self._replacement_importance(Z, y, design.seed)
        return difference(torch.tensor(importance))

    def _fit(self, Z: np.ndarray, y: np.ndarray, seed: int) -> Any:
        from sklearn.base import clone

        estimator = clone(self.estimator, safe=False)
        options = estimator.get_params() if hasattr(estimator, "get_params") else {}
        for name, value in options.items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                estimator.set_params(**{name: derive_seed(seed, name) % 2**32})
        estimator.fit(Z.copy(), y.copy())
        return estimator

    def _replacement_importance(self, Z: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
        if not hasattr(self.estimator, "score"):
            raise TypeError(
                f"{self.estimator!r} has no coef_, feature_importances_ or score. Pass a predictor, or a "
                "function of (X, Xk, y)."
            )
        order = np.random.default_rng(derive_seed(seed, "held out")).permutation(len(Z))
        held_out, training = np.split(order, [max(1, len(Z) // 4)])
        estimator, inputs = self._fit(Z[training], y[training], seed), Z[held_out]
        # The score with nothing replaced is the same for both of a pair, and drops out of their difference.
        importance = np.empty(Z.shape[1])
        for j in range(Z.shape[1]):
            replaced = inputs.copy()
            replaced[:, j] = inputs[:, j - Z.shape[1] // 2]
            importance[j] = -estimator.score(replaced, y[held_out])
        return importance


def as_statistic(statistic: Any) -> Statistic:
    if statistic is None:
        return MLRStatistic(nonlinear=True)
    if isinstance(statistic, Statistic):
        return statistic
    if isinstance(statistic, type):
        raise TypeError(f"statistic must be an instance, not a class. Pass {statistic.__name__}().")
    if isinstance(statistic, nn.Module):
        raise TypeError("statistic is a module. Pass NeuralStatistic(model=a function that builds it).")
    if hasattr(statistic, "fit"):
        return EstimatorStatistic(statistic)
    if callable(statistic):
        return FunctionStatistic(statistic)
    raise TypeError(
        "statistic must be a statistic such as LassoStatistic(), a scikit-learn estimator or a function of "
        f"(X, Xk, y), not {statistic!r}."
    )


def _own_importance(estimator: Any, count: int) -> np.ndarray | None:
    """What a fitted estimator reports, if that is known to be about its `count` inputs in their order."""
    if hasattr(estimator, "best_estimator_"):
        return _own_importance(estimator.best_estimator_, count)
    if hasattr(estimator, "steps"):
        from sklearn.base import OneToOneFeatureMixin

        *transforms, last = (step for _, step in estimator.steps)
        in_order = all(isinstance(step, OneToOneFeatureMixin) for step in transforms)
        return _own_importance(last, count) if in_order else None
    for name in ("coef_", "feature_importances_"):
        values = getattr(estimator, name, None)
        if values is not None and np.shape(values)[-1:] == (count,):
            return np.asarray(abs(values).reshape(-1, count).sum(0), dtype=np.float64).ravel()
    return None


def _like_source(features: Tensor, design: Design) -> Any:
    source = design.source
    if isinstance(source, Tensor):
        dtype = working_dtype(source) if source.is_floating_point() else torch.get_default_dtype()
        return features.to(dtype).to(source.device)
    if is_frame(source):
        import pandas as pd

        return pd.DataFrame(features.numpy(), index=source.index, columns=list(design.feature_names))
    return features.numpy()
