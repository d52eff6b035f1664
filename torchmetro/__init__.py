"""Exact model-X knockoffs by batched Metropolized sampling.

The names listed here are the public interface. Everything in the subpackages is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import runtime  # noqa: F401  (it guards forks, and must do so before the first slow import)

if TYPE_CHECKING:
    from .diagnostics import Diagnosis, PlantedStudy, diagnose, planted_study
    from .families import (
        AsymmetricChain,
        FactorGraph,
        Gaussian,
        GaussianChain,
        GibbsGrid,
        HiddenMarkov,
        Ising,
        LogDensity,
        MarkovChain,
        Mixture,
        Potts,
        StudentT,
        StudentTChain,
        from_distribution,
        load,
    )
    from .files import TextFormat, sample_batches, sample_file
    from .fitting import fit
    from .gaussian import mac, mac_lower_bound, s_vector
    from .models import Factor, Finite, Integers, Model, Real
    from .proposals import (
        SCIP,
        Antithetic,
        BlockProposal,
        CovarianceGuided,
        MetropolisHastings,
        MultipleTry,
        Proposal,
        RandomWalk,
    )
    from .sampler import Metro
    from .selection import (
        ConditionalTests,
        KnockoffDataset,
        Selection,
        conditional_test,
        correlation_groups,
        knockoff_threshold,
        patches,
        select,
    )
    from .selection.selector import KnockoffSelector
    from .statistics import (
        DeepPINK,
        EstimatorStatistic,
        FunctionStatistic,
        LassoStatistic,
        MLRStatistic,
        NeuralStatistic,
        PairingLayer,
    )

__version__ = "0.3.0"

__all__ = [
    "SCIP",
    "Antithetic",
    "AsymmetricChain",
    "BlockProposal",
    "ConditionalTests",
    "CovarianceGuided",
    "DeepPINK",
    "Diagnosis",
    "EstimatorStatistic",
    "Factor",
    "FactorGraph",
    "Finite",
    "FunctionStatistic",
    "Gaussian",
    "GaussianChain",
    "GibbsGrid",
    "HiddenMarkov",
    "Integers",
    "Ising",
    "KnockoffDataset",
    "KnockoffSelector",
    "LassoStatistic",
    "LogDensity",
    "MLRStatistic",
    "MarkovChain",
    "Metro",
    "MetropolisHastings",
    "Mixture",
    "Model",
    "MultipleTry",
    "NeuralStatistic",
    "PairingLayer",
    "PlantedStudy",
    "Potts",
    "Proposal",
    "RandomWalk",
    "Real",
    "Selection",
    "StudentT",
    "StudentTChain",
    "TextFormat",
    "conditional_test",
    "correlation_groups",
    "diagnose",
    "fit",
    "from_distribution",
    "knockoff_threshold",
    "load",
    "mac",
    "mac_lower_bound",
    "patches",
    "planted_study",
    "s_vector",
    "sample_batches",
    "sample_file",
    "select",
]


# A layer is imported when one of its names is first used. The last one brings in scikit-learn.
_LAYERS = (
    "models",
    "gaussian",
    "proposals",
    "sampler",
    "families",
    "fitting",
    "statistics",
    "selection",
    "diagnostics",
    "files",
    "selection.selector",
)


def __getattr__(name: str) -> Any:
    for layer in _LAYERS if name in __all__ else ():
        module = import_module(f".{layer}", __name__)
        if hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
