"""Run a seeded study of power, false discoveries or the quality of knockoffs, and print Markdown tables."""

import argparse
from pathlib import Path

from . import (
    antithetic,
    conditional,
    groups,
    missing,
    paper,
    predictors,
    proposals,
    selection,
    simulation,
    tables,
    tails,
    timing,
)

STUDIES = {
    "tables": tables,
    "timing": timing,
    "conditional": conditional,
    "predictors": predictors,
    "tails": tails,
    "missing": missing,
    "selection": selection,
    "proposals": proposals,
    "antithetic": antithetic,
    "groups": groups,
    "simulation": simulation,
    "paper": paper,
}


def parse(arguments):
    parser = argparse.ArgumentParser(prog="scripts/study", description=__doc__)
    commands = parser.add_subparsers(dest="study", required=True, title="studies")
    for name, study in STUDIES.items():
        command = commands.add_parser(name, help=study.__doc__.splitlines()[0], description=study.__doc__)
        add = command.add_argument
        add("--only", nargs="+", choices=study.PARTS, metavar="PART", help="some of %(choices)s")
        add("--quick", action="store_true", help="small sizes, to check that it runs")
        add(
            "--data",
            type=Path,
            metavar="DIRECTORY",
            help="holds the real tables; without it they are skipped",
        )
        add("--results", type=Path, default="results", metavar="DIR", help="for output (default: results)")
        if hasattr(study, "add_arguments"):
            study.add_arguments(command)
    options = parser.parse_args(arguments)

    study = STUDIES[options.study]
    unreadable = () if options.data else getattr(study, "NEED_DATA", ())
    options.only = options.only or [part for part in study.PARTS if part not in unreadable]
    if not options.only or set(options.only) & set(unreadable):
        parser.error(f"--data is needed for {', '.join(unreadable)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data must be a directory, and {options.data} is not")
    options.results /= f"{options.study}-quick" if options.quick else options.study
    return options


def main(arguments=None):
    options = parse(arguments)
    options.results.mkdir(parents=True, exist_ok=True)
    with (options.results / "tables.md").open("a", encoding="utf-8") as saved:
        for table in STUDIES[options.study].run(options):
            print(table, end="\n\n", flush=True)
            print(table, end="\n\n", flush=True, file=saved)


if __name__ == "__main__":
    main()
