"""`dsoflex.year`."""

from collections.abc import Mapping
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import Any

from dsoflex.analyses.batch.runs import Batch, Run
from dsoflex.analyses.year.opening import PeriodAnalysis
from dsoflex.analyses.year.planning import blocks_to_plan, joined_plans, plan_in_worker
from dsoflex.analyses.year.power_file import PowerFile
from dsoflex.analyses.year.screening import Sample, Screening
from dsoflex.analyses.year.span import DayPlan, Plans, replay, uncontrolled_spans
from dsoflex.analyses.year.summary import Year
from dsoflex.case.reading import CaseSource, as_toml, parse_value, with_seed
from dsoflex.core.output_folder import publishing
from dsoflex.core.threads import Progress, ignore_progress, single_threaded_blas
from dsoflex.report.year.page import write_year_report
from dsoflex.results.year import YEAR_FILES, YearResults, write_year
from dsoflex.simulation.strategies import STRATEGIES

_RUN_KIND = "days of a year"
_QUICK_DAYS = 18


def year(
    case: CaseSource,
    *,
    first: date | str | None = None,
    last: date | str | None = None,
    out: str | Path | None = None,
    seed: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> YearResults:
    """Runs a period on recorded power, with and without flexibility. Bad input raises `InputError`.

    The case's `[year]` chooses the strategies. `case`, `seed`, `changes` and `progress` are as for
    `run`. `workers` and `scheduler` are as for `sweep`; the result does not depend on them.

    Args:
        first: The period's first day. Without dates, it is the last whole year of the data.
        last: Its last day.
        out: A folder for the results, the report and the finished plans. The same call resumes.
    """
    progress = progress or ignore_progress
    changes = with_seed(changes, seed)
    batch = Batch("year", None if out is None else Path(out), workers, scheduler, progress)
    analysis = PeriodAnalysis.open(batch, YEAR_FILES, case, changes, first, last)
    inputs, period = analysis.inputs, analysis.period
    strategies = inputs.case.year.strategies
    with single_threaded_blas(), closing(PowerFile()) as power_file:
        plans, sample = _planned(analysis, progress)
        found = Year(inputs, period, plans, sample)
        spans = replay(inputs, period, strategies, plans, "Replaying days", progress)
        for span, operations in spans:
            found.add(span, operations)
            if batch.out:
                whole = [key for key in operations if not found.is_sampled(key)]
                power_file.add(span, {key: operations[key].assessment for key in whole})
        results = found.results()
        results.summary["run_arguments"] = run_arguments(case, changes)
        if batch.out:
            with publishing(batch.out) as draft:
                write_year(results, draft)
                write_year_report(results, draft / "report.html")
                power_file.write(draft / "power.npz")
    return results


def _planned(analysis: PeriodAnalysis, progress: Progress) -> tuple[Plans, Sample | None]:
    """Screens the days, and has the workers plan those that may be at risk, or a sample of them."""
    case = analysis.inputs.case
    if not any(STRATEGIES[key].plans_ahead for key in case.year.strategies):
        return {}, None
    spans = uncontrolled_spans(analysis.inputs, analysis.period, "Screening days", progress)
    screening = Screening.of(spans, foresight=case.year.foresight)
    sample = None
    if case.year.quick and screening.is_suspect.any():
        sample = Sample.of(screening, case.seed, _QUICK_DAYS)
    blocks = blocks_to_plan(screening, sample)
    runs = [
        Run(_RUN_KIND, plan_in_worker, analysis.portable, (analysis.dates, block.days))
        for block in blocks
    ]
    packed = analysis.results_of(runs, "Planning blocks of days")
    return joined_plans(blocks, [list(map(DayPlan.unpacked, of)) for of in packed]), sample


def run_arguments(case: CaseSource, changes: Mapping[str, Any] | None) -> dict[str, Any]:
    """What the user asked for, in the words of `dsoflex run`, so that the report can open a day."""
    changes = changes or {}
    return {
        "case": None if isinstance(case, Mapping) else str(case),
        "seed": int(changes["seed"]) if "seed" in changes else None,
        "set": [
            f"{key}={_as_typed(value)}"
            for key, value in changes.items()
            if key not in ("seed", "horizon.start") and key.partition(".")[0] != "year"
        ],
    }


def _as_typed(value: object) -> str:
    """Text needs no quotes if `--set` reads it back as it is."""
    if isinstance(value, str) and parse_value(value.strip()) == value:
        return value
    return as_toml(value)
