"""Dense Cholesky algebra by SciPy's LAPACK. On some processors torch's is three times slower."""

import numpy as np


def cholesky_(matrix: np.ndarray) -> np.ndarray | None:
    """The lower factor of a symmetric matrix, which it may overwrite. None unless positive definite."""
    from scipy.linalg.lapack import dpotrf

    factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def lower_inverse(factor: np.ndarray) -> np.ndarray:
    """The lower triangle of the inverse of `factor @ factor.T`, with zeros above it."""
    from scipy.linalg.lapack import dpotri

    return dpotri(factor, lower=True)[0]


def inverse_factor(factor: np.ndarray) -> np.ndarray:
    from scipy.linalg.lapack import dtrtri

    return dtrtri(factor, lower=True)[0]
