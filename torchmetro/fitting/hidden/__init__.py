"""Candidates for `fit` that have hidden variables, learned by EM."""

from .markov import hidden_markov_candidate
from .mixture import mixture_candidate
from .student_t import student_t_candidate

__all__ = ["hidden_markov_candidate", "mixture_candidate", "student_t_candidate"]
