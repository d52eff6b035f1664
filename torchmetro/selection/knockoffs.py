"""Where selection gets its sampler."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from ..models.base import Model
from .pairs import number_groups


def resolve_sampler(X: Any, sampler: Any, groups: Any = None, fixed: Any = None) -> Any:
    """The user's sampler, checked, or one for a model fitted to X."""
    if sampler is None:
        from ..fitting import fit
        from ..sampler import Metro

        return Metro(fit(X), groups=groups, fixed=fixed)
    if isinstance(sampler, Model):
        raise TypeError("sampler is a model. Pass sampler=Metro(model).")
    if isinstance(sampler, type) or not callable(getattr(sampler, "sample", None)):
        raise TypeError(f"sampler must have a method sample(X, seed=...), which {type(sampler)} lacks.")
    if fixed is not None:
        raise ValueError("With your own sampler, give fixed to it instead: Metro(model, fixed=...).")
    return sampler


def resolve_groups(sampler: Any, groups: Any, p: int) -> tuple[Hashable, ...] | None:
    """One label for each column. Groups may join those of the sampler, but never split them."""
    own = getattr(sampler, "groups", None)
    if groups is None and own is None:
        return None
    numbers, labels = number_groups(own if groups is None else groups, p)
    sampled, sampled_labels = number_groups(own, p)
    if len(set(zip(sampled, numbers, strict=True))) > len(sampled_labels):
        raise ValueError(
            "groups splits a group of the sampler, whose knockoffs are only valid for whole groups. Leave "
            "groups out, or give the same groups to the sampler."
        )
    return tuple(labels[number] for number in numbers)
