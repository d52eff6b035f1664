"""Linear prediction of each column with blanks from the columns most correlated with it."""

from collections.abc import Iterator

import numpy as np

_MOST_PREDICTORS, _ROWS_PER_PREDICTOR, _MOST_ROWS = 48, 4, 4_000
_PENALTIES = np.logspace(-4, 0.5, 10)  # over the number of rows


def screen(z: np.ndarray, columns: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each `wanted` column, its features and those of other columns that correlate most with them.

    `z` is (features, n) and standardised, and `columns` gives each feature's column, in ascending order.
    """
    some = np.ascontiguousarray(z[:, :: 1 + z.shape[1] // _MOST_ROWS], np.float32)
    for block in np.array_split(wanted, 1 + len(wanted) * len(z) // 2**22):
        features = np.flatnonzero(np.isin(columns, block))
        closeness = abs(some[features] @ some.T)
        for j in block:
            own = columns[features] == j
            strength = np.where(columns == j, -1, closeness[own].max(0))
            count = min(_MOST_PREDICTORS, int((strength > 0).sum()))
            given = np.argpartition(-strength, max(count - 1, 0))[:count]
            yield features[own], given[np.argsort(-strength[given], kind="stable")]


def predict(targets: np.ndarray, given: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """(targets, n) ridge predictions from (predictors, n), best first, fitted to the rows not `blank`.

    Those rows get leave-one-out predictions, which err as much as the others' do.
    """
    seen = np.flatnonzero(~blank)
    given = given[: len(seen) // _ROWS_PER_PREDICTOR].astype(float)
    mean = targets[:, seen].mean(1, keepdims=True) if len(seen) else np.zeros((len(targets), 1))
    if not len(given):
        return mean.repeat(len(blank), 1)
    given -= (given @ ~blank / len(seen))[:, None]
    x, y = given[:, seen], targets[:, seen] - mean
    sizes, directions = np.linalg.eigh(x @ x.T)
    loads = y @ x.T @ directions
    # Generalised cross-validation.
    inverses = 1 / (sizes + len(seen) * _PENALTIES[:, None])
    errors = np.square(y).sum() - (inverses * (2 - sizes * inverses)) @ np.square(loads).sum(0)
    inverse = inverses[(errors / (len(seen) - 1 - inverses @ sizes) ** 2).argmin()]
    turned = directions.T @ given
    predictions, leverage = loads * inverse @ turned, (inverse @ np.square(turned))[seen].clip(max=0.9)
    predictions[:, seen] -= (y - predictions[:, seen]) * (leverage / (1 - leverage))
    return predictions + mean
