"""A year with flexibility, estimated from a sample of planned days as `year --quick` does it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsoflex.analyses.appraisal.yearly import SUMS, period_steps, step_figures
from dsoflex.analyses.year.period import Period
from dsoflex.analyses.year.planning import blocks_to_plan, joined_plans, plan_days
from dsoflex.analyses.year.screening import Sample, Screening
from dsoflex.analyses.year.span import Span, replay
from dsoflex.core.rng import generator, sample
from dsoflex.simulation.operation import Operation
from dsoflex.simulation.strategies.day_ahead import Envelopes, Schedules
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.study.inputs.setup import CaseInputs

PAID_STRATEGIES = (Schedules.key, Envelopes.key)
_CHANGES = ["losses_kwh", "imported_kwh", "exported_kwh"]
"""These are estimated as changes against no control."""


class Estimate(NamedTuple):
    figures: dict[str, dict[str, float]]
    """By strategy, over the period. The `_CHANGES` are against no control."""
    under_envelopes: list[np.ndarray]
    """Of the sampled days: their steps in the period, and their kW and kvar [step, point]."""


def with_flexibility(
    inputs: CaseInputs, period: Period, screening: Screening, share: float
) -> Estimate:
    """The `share` of the homes takes part."""
    case = inputs.case
    names = list(inputs.placed)
    taking_part = sample(names, round(share * len(names)), generator(case.seed, "taking part"))
    refusing = set(names) - set(taking_part)
    days = Sample.of(screening, case.seed, case.appraisal.sampled_days)
    blocks = blocks_to_plan(screening, days)
    plans = joined_plans(blocks, [plan_days(inputs, period, of.days, refusing) for of in blocks])

    tables: dict[str, list[pd.DataFrame]] = {key: [] for key in PAID_STRATEGIES}
    under_envelopes = []
    for span, operations in replay(inputs, period, PAID_STRATEGIES, plans):
        is_sampled = np.isin(span.day_of_step, days.days)
        if not is_sampled.any():
            continue
        left_alone = operations[NoControl.key]
        usual = _by_day(span, left_alone, left_alone)
        for key, of_strategy in tables.items():
            table = _by_day(span, operations[key], left_alone)
            table[_CHANGES] -= usual[_CHANGES]
            of_strategy.append(table)
        p_kw, q_kvar, *_ = operations[Envelopes.key].at_points.at(0).at(is_sampled)
        under_envelopes.append((period_steps(span, is_sampled), p_kw, q_kvar))

    figures = {}
    for key, of_strategy in tables.items():
        figures[key] = {"homes": _paid_homes(inputs, taking_part, key)}
        for name, by_day in pd.concat(of_strategy).items():
            total, error = days.total(by_day)
            figures[key] |= {str(name): total, f"{name}_error": error}
        figures[key]["planned_days"] = len(days.days)
    return Estimate(figures, list(map(np.concatenate, zip(*under_envelopes, strict=True))))


def _by_day(span: Span, operation: Operation, left_alone: Operation) -> pd.DataFrame:
    """The `SUMS`, the `_CHANGES` and the shifted energy, by the day's number."""
    meter_kwh = operation.meter_kw[0] * span.period.template.hours
    by_step = step_figures(operation.assessment)[SUMS].assign(
        imported_kwh=meter_kwh.clip(0).sum(axis=1),
        exported_kwh=-meter_kwh.clip(max=0).sum(axis=1),
        shifted_kwh=operation.shifted_kwh(left_alone)[0].sum(axis=1),
    )
    return by_step.groupby(span.day_of_step).sum()


def _paid_homes(inputs: CaseInputs, taking_part: Sequence[str], strategy: str) -> float:
    """Those with a device; an envelope also binds a home that has only PV."""
    homes = [inputs.placed[name].settings for name in taking_part]
    return sum(bool(home.devices or (home.pv and strategy == Envelopes.key)) for home in homes)
