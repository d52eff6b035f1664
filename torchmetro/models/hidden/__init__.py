"""Models with hidden variables."""

from .markov import HiddenMarkov
from .mixture import Mixture
from .student_t import StudentT

__all__ = ["HiddenMarkov", "Mixture", "StudentT"]
