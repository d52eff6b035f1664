"""The families that `fit` chooses among. Importing a family also lets `load` find it."""

from __future__ import annotations

import os

from ..models.base import Model
from ..models.placement import builds_model
from ..models.storage import read_model
from .copula import fit_copula
from .fitter import Fitter
from .gaussian.fit import MAX_DENSE_COLUMNS, fit_gaussian
from .hmm.fit import MOST_VALUES, fit_hidden_markov
from .location.fit import FEWEST_DENSE, fit_location
from .mixture.fit import fit_mixture
from .network.fit import fit_network
from .student_t import fit_student_t

_DENSE = f"continuous columns without point masses, at most {MAX_DENSE_COLUMNS:,} of them"

FITTERS = {
    "gaussian": Fitter(fit_gaussian, _DENSE),
    "copula": Fitter(fit_copula, _DENSE),
    "network": Fitter(fit_network),
    "student_t": Fitter(fit_student_t, _DENSE),
    "location": Fitter(
        fit_location, f"{FEWEST_DENSE} to {MAX_DENSE_COLUMNS:,} continuous columns beside some coarse ones"
    ),
    "hmm": Fitter(
        fit_hidden_markov, f"discrete columns with at most {MOST_VALUES} values among them", stage=1
    ),
    "mixture": Fitter(fit_mixture, "more rows", stage=2),
}


@builds_model
def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. No code in the file is run.

    Args:
        path: The file. One that is damaged, foreign or in need of a newer release raises `ValueError`.

    Returns:
        The model, on torch's default device.

    Examples:
        >>> tm.GaussianChain([0.5, 0.5]).save("chain.tm")
        >>> tm.load("chain.tm").p
        3
    """
    model = read_model(path)
    assert isinstance(model, Model)
    return model
