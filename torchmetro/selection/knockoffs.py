"""Where selection gets its sampler, and how many copies it asks for."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..data.columns import fixed_positions, group_labels
from ..data.containers import is_frame
from ..data.one_hot import find_one_hot
from ..data.shapes import Shape
from ..data.tables import Table, read_table
from ..families.fitter import log_likelihoods
from ..families.one_hot import OneHot
from ..fitting.choice import Comparison, choose
from ..models.base import Model
from ..runtime.devices import users_default
from ..runtime.noise import generator
from ..runtime.progress import begin_stage, stages
from ..sampler import Metro
from ..sampler.cross_fitted import CrossFitted, Folds
from ..statistics.versions import read_knockoffs

_FOLDS, _FEWEST_ROWS = 5, 50
_MEMORY = 1e-3  # nats per entry, by which a model may favour its own rows before they are cross-fitted
_COPIES, _MOST_COPIES = 3, 10
_MOST_ENTRIES = 2**22  # of a table that gets copies by default; they multiply the statistic's time and memory


def fitted_sampler(X: Any, choice: Comparison | None = None, **options: Any) -> Metro:
    """The default sampler: that of the model chosen for X, cross-fitted if it has memorised its rows."""
    table = read_table(X, blanks=True)
    with stages("fit", options.get("progress")):
        choice = choice or choose(table)
        folds = torch.randperm(len(table.values), generator=generator(0, "folds")) % _FOLDS
        begin_stage(f"final {choice.chosen}", 1 / (_FOLDS + 1))
        model = choice.model()
        models = _fold_models(choice, model, folds.numpy())
    if models:
        sampler: Metro = CrossFitted(Folds(model, models, table.values, folds), **options)
    else:
        sampler = Metro(model, **options)
    sampler.is_default = True
    return sampler


def _fold_models(choice: Comparison, model: Model, folds: np.ndarray) -> list[Model]:
    """A refit without each fold, or none if the first shows that `model` does not need them."""
    models = []
    for fold in range(_FOLDS if _FEWEST_ROWS <= len(folds) == choice.rows_fitted else 0):
        begin_stage(f"fold {fold + 1} of {_FOLDS}", 1 / (_FOLDS - fold))
        models.append(choice.model(folds == fold))
        if fold == 0 and not _has_memorised(model, models[0], choice.filled_rows[folds == 0]):
            return []
    return models


def _has_memorised(model: Model, without: Model, rows: np.ndarray) -> bool:
    if isinstance(model, OneHot) and isinstance(without, OneHot):  # the rows that were fitted are letters
        model, without = model.inner, without.inner
    return (log_likelihoods(model, rows) - log_likelihoods(without, rows)).mean() > _MEMORY * model.p


def resolve_sampler(X: Any, sampler: Any, groups: Any = None, fixed: Any = None) -> Any:
    """The user's sampler, checked, or the default one."""
    if sampler is None:
        return fitted_sampler(X, groups=groups, fixed=fixed)
    if isinstance(sampler, Model):
        raise TypeError("sampler is a model. Pass sampler=Metro(model).")
    if isinstance(sampler, torch.distributions.Distribution):
        raise TypeError("sampler is a distribution. Pass sampler=Metro(from_distribution(distribution)).")
    if isinstance(sampler, type) or not callable(getattr(sampler, "sample", None)):
        raise TypeError(f"sampler must have a method sample(X, seed=...), which {type(sampler)} lacks.")
    return sampler


def joins_variables(table: Table, groups: tuple[Hashable, ...] | None) -> bool:
    """Whether there are groups, other than the single positions of one-hot rows."""
    if groups is None:
        return False
    coding = find_one_hot(table)
    return coding is None or len(set(groups)) < coding.position_count


def resolve_groups(
    sampler: Any, groups: Any, names: tuple[Hashable, ...], row_shape: Shape | None = None
) -> tuple[Hashable, ...] | None:
    """One label for each column. Groups may join those of the sampler, but never split them."""
    own = group_labels(getattr(sampler, "groups", None), names, row_shape)
    given = group_labels(groups, names, row_shape)
    if own is not None and given is not None and len(set(zip(own, given, strict=True))) > len(set(own)):
        raise ValueError(
            "groups splits a group of the sampler, whose knockoffs are only valid for whole groups. Leave "
            "groups out, or give the same groups to the sampler."
        )
    return given or own


def default_groups(
    source: Model | Table, groups: tuple[Hashable, ...] | None, fixed: tuple[int, ...] = ()
) -> tuple[Hashable, ...] | None:
    """The group labels to use. If the rows are one-hot and there are none, each position is a group.

    Labels or fixed columns that split such a position are refused. A table lets that be said before the fit.
    """
    coding = source.one_hot if isinstance(source, Model) else find_one_hot(source)
    if coding is None:
        return groups
    coding.fixed_by_position(fixed)
    return coding.groups(groups)


def resolve_fixed(
    sampler: Any, fixed: Any, names: tuple[Hashable, ...], row_shape: Shape | None = None
) -> tuple[int, ...]:
    """The positions of the fixed columns."""
    if sampler is None:
        return fixed_positions(fixed, names, row_shape=row_shape)
    if fixed is not None:
        raise ValueError("With your own sampler, give fixed to it instead: Metro(model, fixed=...).")
    # These are positions already, and must not be taken for the names of a frame with numbered columns.
    return fixed_positions(getattr(sampler, "fixed", None), range(len(names)), row_shape=row_shape)


def default_copies(entries: int, units: int, grouped: bool, fdr: float) -> int:
    """Three, which cost no power on real tables, or more if half the units would still be too few to select.

    Groups of continuous columns move less well in copies, so groups get only as many as they need.
    """
    needed = min(math.ceil(round(2 / (fdr * max(units, 1)), 9)), _MOST_COPIES)
    return needed if grouped or entries > _MOST_ENTRIES else max(needed, _COPIES)


def draw_copies(sampler: Any, table: Table, copies: int, seed: int, *, hold: bool = False) -> list[Table]:
    """Knockoffs of the table, with its blanks held if `hold` is set.

    This is the one door for a sampler that is not ours. It gets a tensor, an array or a data frame, with
    rows in the user's shape. What it returns, in that shape or flat, is read and checked here.
    """
    if _is_ours(sampler):
        return sampler.sample_copies(table, copies, seed, missing="hold" if hold else "refuse")
    if copies > 1 and not callable(getattr(sampler, "sample_copies", None)):
        raise TypeError(
            f"copies={copies} needs a sampler with a method sample_copies(X, copies, seed=...), which "
            f"{type(sampler).__name__} lacks. Separate draws would be invalid, so leave copies out."
        )
    with users_default():
        if hold:
            drawn = sampler.sample_copies(table.source, copies, seed, missing="hold")
        elif copies > 1:
            drawn = sampler.sample_copies(table.source, copies, seed=seed)
        else:
            drawn = [sampler.sample(table.source, seed=seed)]
    knockoffs = [read_knockoffs(one, table) for one in drawn]
    return [replace(_shaped_like(one, table), rewrap=one.rewrap or table.rewrap) for one in knockoffs]


def _shaped_like(knockoffs: Table, table: Table) -> Table:
    if knockoffs.row_shape == table.row_shape or is_frame(knockoffs.source):
        return knockoffs
    source = knockoffs.source.reshape(tuple(table.source.shape))
    return replace(knockoffs, source=source, schema=replace(knockoffs.schema, shape=table.schema.shape))


def _is_ours(sampler: Any) -> bool:
    """Whether it is a `Metro` whose methods the user has neither overridden nor replaced."""
    return isinstance(sampler, Metro) and all(
        getattr(getattr(sampler, name), "__func__", None) is getattr(Metro, name)
        for name in ("sample", "sample_copies")
    )
