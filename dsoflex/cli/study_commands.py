"""The commands around a single study: run, report, s2 and cases."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dsoflex.cli.console import (
    VIOLATIONS_REMAIN,
    CaseArgument,
    Changes,
    Seed,
    WorkerCount,
    checked_changes,
    folder_beside,
    output_file,
    print_table,
    print_where,
    printable,
    progress_bars,
)
from dsoflex.cli.study_output import print_study
from dsoflex.core.errors import bad_input, suggestion
from dsoflex.core.runtime.collector import lasting_objects


def run(
    case: CaseArgument,
    out: Annotated[
        Path | None, typer.Option(help="Results folder; results/CASE by default.")
    ] = None,
    seed: Seed = None,
    changes: Changes = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Add today's practice and an all-knowing planner.")
    ] = False,
    workers: WorkerCount = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Also exit 1 if the verdict is 'at risk'.")
    ] = False,
) -> None:
    """Run a study. Exit 0: no violation remains; 1: some do; 2: bad input; 3: anything else."""
    parsed_changes = checked_changes(case, changes)
    with lasting_objects():
        from dsoflex.core.threads import Threads
        from dsoflex.grid.model.profiles import bundled_profiles

        # Unpacking them needs no interpreter, so another core can do it during the imports.
        Threads(workers).beside(bundled_profiles)
        from dsoflex import api

    out = out or Path("results") / re.sub(r"^\.+", "_", Path(case).stem)
    with progress_bars() as progress:
        results = api.run(
            case,
            out=out,
            seed=seed,
            changes=parsed_changes,
            compare=compare,
            workers=workers,
            progress=progress,
        )
    print_study(results)
    print_where(out, results.summary["notices"])
    if results.summary["verdict" if strict else "status"] != "safe":
        raise typer.Exit(VIOLATIONS_REMAIN)


def report(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A results folder.")],
    out: Annotated[Path | None, typer.Option(help="Write here instead of into the folder.")] = None,
) -> None:
    """Make report.html again from a results folder."""
    from dsoflex.report.appraisal.page import write_appraisal_report
    from dsoflex.report.page import write_report
    from dsoflex.report.year.page import write_year_report
    from dsoflex.results.appraisal import read_appraisal
    from dsoflex.results.folder import read_results
    from dsoflex.results.store import kind_of
    from dsoflex.results.year import read_year

    by_kind: dict[str, tuple[Callable, Callable]] = {
        "study": (read_results, write_report),
        "year": (read_year, write_year_report),
        "appraisal": (read_appraisal, write_appraisal_report),
    }
    read, write = by_kind[kind_of(results)]
    stored = read(results)
    out = out or results / "report.html"
    with output_file(out, *results.glob("*.json*"), *results.glob("*.csv")) as draft:
        write(stored, draft)
    print(printable(f"Wrote {out}"))


def s2(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A results folder.")],
    out: Annotated[Path | None, typer.Option(help="Folder; RESULTS-s2 by default.")] = None,
) -> None:
    """Write each home's envelope as an S2 instruction."""
    from dsoflex.results.s2 import write_instructions

    out = out or folder_beside(results, "s2")
    for warning in write_instructions(results, out):
        print(printable(f"Warning: {warning}"))
    print(printable(f"Wrote each home's PEBC.Instruction to {out}"))


def cases(
    copy: Annotated[
        str | None, typer.Option(metavar="NAME", help="Copy this case here, to edit it.")
    ] = None,
) -> None:
    """List the bundled cases."""
    from dsoflex.case.reading import bundled_cases, read_toml

    bundled = bundled_cases()
    if copy is None:
        rows = [(name, read_toml(path)["description"]) for name, path in bundled.items()]
        print_table(("Case", "What it shows"), rows, text_columns=2)
        return
    if copy not in bundled:
        raise bad_input(copy, "--copy", f"is not a bundled case{suggestion(copy, bundled)}")
    target = Path(bundled[copy].name)
    if target.exists():
        raise bad_input(target, "--copy", "exists already, and is left as it is")
    with output_file(target) as draft:
        shutil.copyfile(bundled[copy], draft)
    print(f"Wrote {target}")
