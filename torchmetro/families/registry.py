"""The families that `fit` chooses among. Importing a family also lets `load` find it."""

from __future__ import annotations

import os

from ..models.base import Model
from ..models.placement import builds_model
from ..models.storage import read_model
from .copula import fit_copula
from .fitter import Fitter
from .gaussian.fit import fit_gaussian
from .hmm.fit import fit_hidden_markov
from .location.fit import fit_location
from .mixture.fit import fit_mixture
from .network.fit import fit_network
from .one_hot import OneHot  # noqa: F401  (`fit` wraps a family in it, and `load` must find it)
from .refusals import dense_refusal, hidden_markov_refusal, location_refusal
from .student_t import fit_student_t

# A network or a mixture fits any table when it is asked for by name.
FITTERS = {
    "gaussian": Fitter(fit_gaussian, refusal=dense_refusal),
    "copula": Fitter(fit_copula, refusal=dense_refusal),
    "network": Fitter(fit_network),
    "student_t": Fitter(fit_student_t, refusal=dense_refusal),
    "location": Fitter(fit_location, refusal=location_refusal),
    "hmm": Fitter(fit_hidden_markov, stage=1, refusal=hidden_markov_refusal),
    "mixture": Fitter(fit_mixture, stage=2),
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
