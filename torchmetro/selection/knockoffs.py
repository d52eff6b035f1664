"""Where selection gets its sampler."""

from collections.abc import Hashable
from typing import Any

import torch

from ..data.columns import fixed_positions, group_labels
from ..fitting import fit
from ..models.base import Model
from ..sampler import Metro


def resolve_sampler(X: Any, sampler: Any, groups: Any = None, fixed: Any = None) -> Any:
    """The user's sampler, checked, or one for a model fitted to X."""
    if sampler is None:
        return Metro(fit(X), groups=groups, fixed=fixed)
    if isinstance(sampler, Model):
        raise TypeError("sampler is a model. Pass sampler=Metro(model).")
    if isinstance(sampler, torch.distributions.Distribution):
        raise TypeError("sampler is a distribution. Pass sampler=Metro(from_distribution(distribution)).")
    if isinstance(sampler, type) or not callable(getattr(sampler, "sample", None)):
        raise TypeError(f"sampler must have a method sample(X, seed=...), which {type(sampler)} lacks.")
    return sampler


def resolve_groups(sampler: Any, groups: Any, names: tuple[Hashable, ...]) -> tuple[Hashable, ...] | None:
    """One label for each column. Groups may join those of the sampler, but never split them."""
    own, given = (group_labels(one, names) for one in (getattr(sampler, "groups", None), groups))
    if own is not None and given is not None and len(set(zip(own, given, strict=True))) > len(set(own)):
        raise ValueError(
            "groups splits a group of the sampler, whose knockoffs are only valid for whole groups. Leave "
            "groups out, or give the same groups to the sampler."
        )
    return given or own


def resolve_fixed(sampler: Any, fixed: Any, names: tuple[Hashable, ...]) -> tuple[int, ...]:
    """The positions of the fixed columns."""
    if sampler is None:
        return fixed_positions(fixed, names)
    if fixed is not None:
        raise ValueError("With your own sampler, give fixed to it instead: Metro(model, fixed=...).")
    # These are positions already, and must not be taken for the names of a frame with numbered columns.
    return fixed_positions(getattr(sampler, "fixed", None), range(len(names)))
