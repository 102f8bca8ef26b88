"""`dsoflex year` and `dsoflex appraise`, and what they print."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dsoflex.cli.analysis_commands import Scheduler, default_folder
from dsoflex.cli.console import (
    CaseArgument,
    Changes,
    Seed,
    WorkerCount,
    checked_changes,
    print_table,
    print_where,
    print_wrapped,
    progress_bars,
)

if TYPE_CHECKING:
    from dsoflex.results.appraisal import AppraisalResults
    from dsoflex.results.year import YearResults

FirstDay = Annotated[
    str | None, typer.Option("--from", metavar="DATE", help="The first day: 2016-05-01")
]
LastDay = Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last day.")]


def year(
    case: CaseArgument,
    first: FirstDay = None,
    last: LastDay = None,
    out: Annotated[Path | None, typer.Option(help="Folder; results/CASE-year by default.")] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Plan a sample of the days, and estimate the rest.")
    ] = False,
    foresight: Annotated[
        bool, typer.Option("--foresight", help="Let the planner know each day's load and sun.")
    ] = False,
) -> None:
    """Run a year on recorded power, with and without flexibility.

    Without dates, it is the last whole year of the data. Run it again to resume.
    Exit 0: done, whatever was found; 2: bad input; 3: anything else.
    """
    parsed_changes = checked_changes(case, changes)
    if quick:
        parsed_changes["year.quick"] = True
    if foresight:
        parsed_changes["year.foresight"] = True
    from dsoflex.analyses.year import api

    out = out or default_folder(case, "year")
    with progress_bars() as progress:
        results = api.year(
            case,
            first=first,
            last=last,
            out=out,
            seed=seed,
            changes=parsed_changes,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print_year(results)
    print_where(out, results.summary["notices"])


def print_year(results: "YearResults") -> None:
    """The answer, the warnings, and the strategies side by side."""
    from dsoflex.report.year.answer import answer

    summary = results.summary
    found = answer(results)
    print_wrapped(f"{summary['name']}, {summary['from']} to {summary['to']}")
    print_wrapped(f"{found.headline} {found.lead}", indent="")
    for name, sentences in found.parts.items():
        print_wrapped(f"{name}: {' '.join(sentences)}")
    for warning in summary["warnings"]:
        print_wrapped(f"Warning: {warning}")
    print()
    _print_strategies(results)
    print("\nViolations are counted before the last resort; curtailed and shed include it.")
    if summary["sampled_days"]:
        print("~ is an estimate, +/- its 95% error. +/- 0: the sampled days did not differ.")


def _print_strategies(results: "YearResults") -> None:
    from dsoflex.report.year.answer import amount, is_estimated
    from dsoflex.report.year.tables import BILL_TITLE, SUMS, bill_change
    from dsoflex.simulation.strategies import STRATEGIES

    strategies = results.summary["strategies"]
    columns = strategies.values()
    rows: list[list[str | None]] = []
    for key, title in SUMS.items():
        cells = [("~" if is_estimated(of) else "") + amount(of[key]) for of in columns]
        rows.append([title.replace("…", " "), *cells])
        errors = [amount(of[f"{key}_error"]) if is_estimated(of) else "" for of in columns]
        if any(errors):
            rows.append(["    +/-", *errors])
    bills = [None if of["mean_bill_change"] is None else bill_change(of) for of in columns]
    rows.append([BILL_TITLE, *bills])
    print_table(["", *(STRATEGIES[key].label for key in strategies)], rows)


def appraise(
    case: CaseArgument,
    first: FirstDay = None,
    last: LastDay = None,
    out: Annotated[
        Path | None, typer.Option(help="Folder; results/CASE-appraisal by default.")
    ] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Set reinforcement against curtailment and against paying the homes.

    Run it again to resume, or with other prices: the simulated years are kept.
    Exit 0: done, whatever was found; 2: bad input; 3: anything else.
    """
    parsed_changes = checked_changes(case, changes)
    from dsoflex.analyses.appraisal import api

    out = out or default_folder(case, "appraisal")
    with progress_bars() as progress:
        results = api.appraise(
            case,
            first=first,
            last=last,
            out=out,
            seed=seed,
            changes=parsed_changes,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print_appraisal(results)
    print_where(out, results.summary["notices"])


def print_appraisal(results: "AppraisalResults") -> None:
    """The answer, the warnings, and the options side by side."""
    from dsoflex.report.appraisal.answer import answer, estimated_options
    from dsoflex.report.appraisal.tables import options_table

    summary = results.summary
    found = answer(results)
    print_wrapped(f"{summary['name']}, {summary['stages'][0]} to {summary['until']}")
    text = " ".join([found.headline, *found.sentences])
    print_wrapped(text.replace("“", '"').replace("”", '"'), indent="")
    for warning in summary["warnings"]:
        print_wrapped(f"Warning: {warning}")
    print()
    titles = ["Option", "Unserved (kWh)", "Investment", "Present cost"]
    table = options_table(results, estimate_mark="~")[titles]
    print_table(list(table), table.to_numpy().tolist())
    if estimated_options(results):
        print("~ is an estimate from a sample of days; an estimate of 0 is no proof.")
