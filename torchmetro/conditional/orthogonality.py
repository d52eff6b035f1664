"""Whether a predictor's residuals follow the columns less than chance allows, as they do after training."""

from __future__ import annotations

import numpy as np
import torch

from .column_ridge import standard

_MOST_FEATURES = 256
_MOST_CELLS = 2**22
_NEIGHBOURS = 4
_MOST_ROWS_WITH_NEIGHBOURS = 2000


def orthogonality_p_value(residuals: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> float:
    """A p-value for (n, k) residuals that are rougher than noise, as functions of the columns in `values`."""
    if not residuals.any():
        return 1.0
    z = standard(values)
    n, p = z.shape
    width = max(1, min(_MOST_FEATURES, n // 4, _MOST_CELLS // n))
    linear = z if p <= width else z @ rng.standard_normal((p, width))
    bent = np.maximum(z @ rng.standard_normal((p, width)) / p**0.5 + rng.standard_normal(width) / 2, 0)

    p_values = [_cancelling_neighbours(residuals, z)]
    for residual in residuals.T:
        p_values += _small_projections(residual, [np.c_[np.ones(n), linear], bent])
    return min(p_values) * len(p_values)


def _small_projections(residual: np.ndarray, feature_sets: list[np.ndarray]) -> list[float]:
    """For each set of features, given the earlier ones, a p-value for too little correlation with them.

    Let G hold each row's residual times its d features. The squared length of the projection of a vector of
    ones on G's columns is a score statistic. If the residuals' signs are random it is near a chi-square on d
    degrees of freedom, whatever their sizes.
    """
    from scipy.special import chdtr

    p_values = []
    earlier = np.empty((len(residual), 0))
    for features in feature_sets:
        products = residual[:, None] * features
        negligible = 1e-10 * (products**2).sum()
        products -= earlier @ (earlier.T @ products)
        variances, axes = np.linalg.eigh(products.T @ products)
        is_kept = variances > negligible
        basis = products @ (axes[:, is_kept] / np.sqrt(variances[is_kept]))
        # With very few features, discrete rows can cancel exactly by chance.
        if basis.shape[1] >= 3:
            # What the earlier sets explain of the ones is not there to be explained again.
            left = 1 - earlier @ earlier.sum(0)
            expected = (basis**2).sum(1) @ left**2
            statistic = basis.shape[1] * (basis.sum(0) ** 2).sum() / max(expected, 1e-300)
            p_values.append(float(chdtr(basis.shape[1], statistic)) if expected > 1 else 1.0)
        earlier = np.c_[earlier, basis]
    return p_values


def _cancelling_neighbours(residuals: np.ndarray, z: np.ndarray) -> float:
    """A p-value for a negative correlation between the residuals of nearest neighbours."""
    from scipy.special import ndtr

    points = torch.from_numpy(z[:_MOST_ROWS_WITH_NEIGHBOURS]).float()
    distances = torch.cdist(points, points).fill_diagonal_(torch.inf)
    nearest = distances.topk(min(_NEIGHBOURS, len(points) - 1), largest=False).indices.numpy()
    pairs = np.c_[np.arange(len(points)).repeat(nearest.shape[1]), nearest.ravel()]
    first, second = np.unique(np.sort(pairs), axis=0).T
    products = (residuals[first] * residuals[second]).sum(1)
    return float(ndtr(products.sum() / np.linalg.norm(products))) if products.any() else 1.0
