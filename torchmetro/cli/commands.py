"""fit, sample, select, test and diagnose."""

from __future__ import annotations

import os
import textwrap
import time
from argparse import Namespace
from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import torch

from .. import diagnostics, selection, statistics
from ..data.containers import take_rows
from ..data.tables import read_table
from ..families import load as load_model
from ..files import sample_file
from ..files.columns import for_model, model_order, share_out
from ..files.outputs import check_output, output_format, write_frame
from ..files.sources import is_array, log
from ..fitting.choice import Comparison, choose
from ..models.base import Model
from ..runtime.atomic import check_destination, explaining_full_disk, whole_file
from ..runtime.devices import usable_device
from ..runtime.noise import resolve_seed
from ..sampler import Metro
from ..sampler.blanks import MOST_ROWS_COPIED, unmodelled
from ..selection.dependence import dependence_warnings
from ..selection.knockoffs import fitted_sampler
from ..selection.missing import Blanks, complete_rows
from ..selection.observed import observed_outcome
from ..selection.plotting import figure_options
from ..statistics.adapters import as_statistic
from ..typing import StatisticLike, Task
from .loading import Data, load, open_data, some_rows
from .reporting import with_flags

_STATISTICS = {
    "mlr": "MLRStatistic",
    "lasso": "LassoStatistic",
    "neural": "NeuralStatistic",
    "deeppink": "DeepPINK",
}
_PICTURES = (".png", ".pdf", ".svg")


def fit(arguments: Namespace) -> None:
    _refuse_ranks("fit")
    check_destination(arguments.output, arguments.data)
    _report(_choose(_load(arguments, None), arguments).model()).save(arguments.output)
    log.info(f"Wrote {arguments.output}.")


def sample(arguments: Namespace) -> None:
    output_format(arguments.output)
    check_destination(arguments.output, arguments.data, arguments.model)
    device, model, source = own_device(arguments.device), _saved_model(arguments), open_data(arguments)
    check_output(arguments.output, source)
    if model is None:
        model = _report(
            _fit_to_sample(load(source, arguments, blanks=arguments.missing == "hold"), arguments)
        )
    names = model_order(source, share_out(source, arguments.keep, arguments.drop)[0], model)
    start = time.perf_counter()
    rows = sample_file(
        Metro(model, **_sampler_options(model.names or range(model.p), names, device, arguments, False)),
        cast(Any, source),  # already open, since a workbook is slow to read
        arguments.output,
        arguments.seed,
        keep=arguments.keep,
        drop=arguments.drop,
        shard_rows=arguments.shard_rows,
        restart=arguments.restart,
        progress=not arguments.quiet,
        timeout=arguments.timeout,
        missing=arguments.missing or "refuse",
    )
    log.info(f"Wrote {rows:,} rows to {arguments.output} in {time.perf_counter() - start:.1f} s.")


def select(arguments: Namespace) -> None:
    statistic = arguments.statistic and getattr(statistics, _STATISTICS[arguments.statistic])()
    data, model, device, task = _open_study(arguments, statistic)
    X, sampler = _sampler(data, model, arguments, _options_for(data, model, device, arguments))
    result = selection.select(
        X,
        data.y,
        fdr=arguments.fdr,
        sampler=sampler,
        statistic=statistic,
        draws=arguments.draws,
        seed=arguments.seed,
        copies=arguments.copies,
        task=task,
        missing=arguments.missing or "auto",
    )
    _show(result, result.seed, arguments, data.note)


def conditional_test(arguments: Namespace) -> None:
    data, model, device, task = _open_study(arguments, statistic=None)
    options = _options_for(data, model, device, arguments)
    # A test draws one unit at a time, so its sampler needs no plan for the groups or the fixed columns.
    groups = options.pop("groups", None)
    fixed = options.pop("fixed")
    X, sampler = _sampler(data, model, arguments, options)
    result = selection.conditional_test(
        X,
        data.y,
        sampler=sampler,
        groups=groups,
        fixed=fixed,
        fdr=arguments.fdr,
        task=task,
        seed=arguments.seed,
        procedure=arguments.procedure,
        missing=arguments.missing or "refuse",
        progress=options["progress"],
    )
    _show(result, result.seed, arguments, data.note)


def diagnose(arguments: Namespace) -> None:
    _refuse_ranks("diagnose")
    _check_result_files(arguments)
    device, model, seed = own_device(arguments.device), _saved_model(arguments), resolve_seed(arguments.seed)
    data = _load(arguments, model)
    X, sampler = _sampler(data, model, arguments, _options_for(data, model, device, arguments))
    X = _rows_to_model(X, arguments)
    missing = arguments.missing if arguments.missing in ("hold", "draw") else "auto"
    (knockoffs,) = Blanks(X, sampler, missing).knockoffs(1, seed)
    notes = dependence_warnings(read_table(X, blanks=True).values, None)
    result = diagnostics.diagnose(X, knockoffs.restore(knockoffs.values), groups=sampler.groups, seed=seed)
    _show(result, seed, arguments, " ".join(f"Warning: {note}" for note in notes))


def _open_study(
    arguments: Namespace, statistic: StatisticLike | None
) -> tuple[Data, Model | None, torch.device, Task | None]:
    """Read what select and test work on, and refuse all that can be refused before the long fit."""
    _refuse_ranks(arguments.command)
    _check_result_files(arguments)
    device = own_device(arguments.device)
    model = _saved_model(arguments)
    task = _task(arguments)
    data = _load(arguments, model)
    if arguments.target in arguments.continuous:
        task = task or "regression"
    as_statistic(statistic).check(data.X, observed_outcome(data.y, data.X).filled, task)
    return data, model, device, task


def _load(arguments: Namespace, model: Model | None) -> Data:
    missing = arguments.missing or ("refuse" if arguments.command == "test" else "auto")
    return load(open_data(arguments), arguments, model, blanks=missing != "refuse")


def _options_for(
    data: Data, model: Model | None, device: torch.device, arguments: Namespace
) -> dict[str, Any]:
    """The options of the sampler for a table in memory."""
    labels = (model.names if model else None if is_array(data.X) else data.names) or range(len(data.names))
    options = _sampler_options(labels, data.names, device, arguments, False if arguments.quiet else None)
    if arguments.groups is not None:
        options["groups"] = selection.correlation_groups(data.X, arguments.groups)
    return options


def _sampler(
    data: Data, model: Model | None, arguments: Namespace, options: dict[str, Any]
) -> tuple[Any, Metro]:
    """The table as a data frame that suits the model, and the sampler."""
    if model is None:
        sampler = fitted_sampler(_rows_to_model(data.X, arguments), _choose(data, arguments), **options)
        _report(sampler.model)
    else:
        sampler = Metro(model, **options)
    X = for_model(data.X, sampler.model)
    if is_array(X):  # so that results speak of the file's columns, though some were taken out
        import pandas as pd

        X = pd.DataFrame(X, columns=list(sampler.model.names or data.names), copy=False)
    return X, sampler


def _rows_to_model(X: Any, arguments: Namespace) -> Any:
    return take_rows(X, complete_rows(read_table(X, blanks=True))) if arguments.missing == "drop" else X


def _show(result: Any, seed: int, arguments: Namespace, note: str) -> None:
    if arguments.seed is None:
        log.info(f"The seed is {seed}.")
    if arguments.output:
        with explaining_full_disk(arguments.output):
            write_frame(result.to_frame().astype({"column": str}), arguments.output)
    print(with_flags("\n".join([*textwrap.wrap(note, 110, break_long_words=False), str(result)])), flush=True)
    if arguments.plot:
        _plot(result, arguments.plot)


def own_device(name: str) -> torch.device:
    """The named device. Under torchrun, a bare 'cuda' is this rank's own."""
    if name != "cpu" and ":" not in name and "LOCAL_RANK" in os.environ:
        name = f"{name}:{os.environ['LOCAL_RANK']}"
    device = usable_device(name, "Try --device cpu.")
    if device.type == "meta":
        raise ValueError("The device 'meta' cannot be used here (it holds no values). Try --device cpu.")
    return device


def _task(arguments: Namespace) -> Task | None:
    if arguments.event is None:
        if arguments.task == "survival":
            raise ValueError(
                "Survival needs `event`, the column that holds 1 for an event and 0 for censoring."
            )
        return arguments.task
    if arguments.task not in (None, "survival") or arguments.event == arguments.target:
        raise ValueError("`event` is for survival, beside a `target` that holds the times. Leave `task` out.")
    return "survival"


def _fit_to_sample(data: Data, arguments: Namespace) -> Model:
    model = _choose(data, arguments).model()
    if arguments.family is not None or arguments.missing != "hold":
        return model
    blank = read_table(data.X, blanks=True).values.isnan() & ~unmodelled(model)
    if blank.any() and model.neighbours(blank).all(1).double().mean() > MOST_ROWS_COPIED:
        log.warning(
            "The model that fits best would copy every row that has a blank, so a network is used instead."
        )
        return _choose(data, Namespace(**{**vars(arguments), "family": "network"})).model()
    return model


def _choose(data: Data, arguments: Namespace) -> Comparison:
    """The fit has a fixed seed, so that a resumed run, and every rank, arrives at the same model."""
    X = _rows_to_model(data.X, arguments)
    if arguments.max_rows and arguments.max_rows < len(X):
        X = X.take(some_rows(len(X), arguments.max_rows), axis=0)
    log.info(f"Fitting a model to {X.shape[0]:,} rows of {X.shape[1]:,} columns.")
    return choose(X, arguments.max_width, family=arguments.family, types=data.types or None, seed=0)


def _report(model: Model) -> Model:
    for line in str(model.fit_report).splitlines():
        log.info(line)
    return model


def _saved_model(arguments: Namespace) -> Model | None:
    if arguments.model is None:
        return None
    outcome = [getattr(arguments, "target", None)]
    for option in ("family", "max_rows", "continuous"):
        if getattr(arguments, option) not in (None, [], outcome):
            raise ValueError(f"`{option}` is for fitting, so it has no effect with `model`. Leave one out.")
    return load_model(arguments.model)


def _sampler_options(
    labels: Sequence[Hashable],
    names: list[str],
    device: torch.device,
    arguments: Namespace,
    progress: bool | None,
) -> dict[str, Any]:
    """`labels` are what the model calls the columns, and `names` what the options do."""
    if stray := [name for name in arguments.fixed if name not in names]:
        raise ValueError(f"`fixed` names {stray[0]!r}, which is kept or dropped. A fixed column is modelled.")
    fixed = [labels[names.index(name)] for name in arguments.fixed]
    return {"fixed": fixed or None, "max_width": arguments.max_width, "device": device, "progress": progress}


def _refuse_ranks(command: str) -> None:
    if "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise ValueError(f"Only sample runs on several ranks. Run {command} without torchrun.")


def _check_result_files(arguments: Namespace) -> None:
    inputs = arguments.data, arguments.model, getattr(arguments, "outcome", None)
    if arguments.output:
        if (suffix := output_format(arguments.output)) in (".npy", ".bed"):
            raise ValueError(f"A result holds names, which a {suffix} file cannot. Write .csv or .parquet.")
        check_destination(arguments.output, *inputs)
    if arguments.plot:
        if arguments.plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"`plot` must end in one of {', '.join(_PICTURES)}, unlike {arguments.plot}.")
        if find_spec("matplotlib") is None:
            raise ImportError("`plot` needs matplotlib. Install it with: pip install matplotlib")
        check_destination(arguments.plot, *inputs)


def _plot(result: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = 2 if isinstance(result, diagnostics.Diagnosis) else 1
    figure = Figure(**figure_options(panels))  # not pyplot's, which may want a screen
    result.plot(figure.subplots(panels))
    with explaining_full_disk(path), whole_file(path) as stream:
        figure.savefig(stream, format=path.suffix.lower()[1:], dpi=150)
