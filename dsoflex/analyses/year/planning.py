"""Plans blocks of days, each day from the history before it. Blocks run side by side.

A block does not know how the one before it ended. So it starts some days early, and plans the last
of those too: yesterday's plan decides how hot the tanks are this morning.
"""

import gc
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from dsoflex.analyses.year.opening import open_in_worker
from dsoflex.analyses.year.period import Period
from dsoflex.analyses.year.screening import Sample, Screening
from dsoflex.analyses.year.span import DayPlan, Plans, Span
from dsoflex.case.schema import Misbehaviour
from dsoflex.core.errors import InputError
from dsoflex.core.threads import Threads
from dsoflex.home.devices.base import Store
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.day_ahead import Schedules
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import study_day
from dsoflex.study.evaluation.out_of_sample import safe_share
from dsoflex.study.inputs.setup import CaseInputs, assembled, for_horizon

_LEAD_DAYS = 3
_BLOCK_DAYS = 10


class Block(NamedTuple):
    days: list[int]
    lead_count: int
    """So many of the days only lead up to the others, and their plans are dropped."""


def blocks_to_plan(screening: Screening, sample: Sample | None) -> list[Block]:
    """For all suspect days, or else for those of the sample."""
    suspect = np.flatnonzero(screening.is_suspect).tolist()
    if sample:
        groups = [[day] for day in sample.days]
    else:
        groups = [list(days) for _, days in groupby(suspect, lambda day: day // _BLOCK_DAYS)]
    blocks = []
    for days in groups:
        lead = [days[0] - 1] if days[0] - 1 in suspect else []
        blocks.append(Block([*lead, *days], 0 if sample else len(lead)))
    return blocks


def joined_plans(blocks: Sequence[Block], planned: Iterable[Sequence[DayPlan]]) -> Plans:
    """A day that two blocks have planned keeps the plan of the one that did not start on it."""
    plans: dict[int, DayPlan] = {}
    for (days, lead), of_block in zip(blocks, planned, strict=True):
        plans = dict(zip(days[lead:], of_block[lead:], strict=True)) | plans
    return plans


def plan_in_worker(data: dict[str, Any], dates: list[str], days: list[int]) -> list[Any]:
    """`plan_days` as a task: the plans are packed."""
    return [plan.packed() for plan in plan_days(*open_in_worker(data, dates), days)]


def plan_days(
    inputs: CaseInputs, period: Period, days: Sequence[int], refusing: Collection[str] = ()
) -> list[DayPlan]:
    """Plans these days in turn, each from where the schedules before it have left the devices.

    The homes `refusing` take no part.
    """
    span = Span.of(inputs, period, range(max(days[0] - _LEAD_DAYS, 0), days[-1] + 1))
    plans: dict[int, DayPlan] = {}
    for day in days:
        stores = span.stores_on(day, span.run(Schedules.key, plans))
        plans[day] = _plan_day(inputs, span, day, stores, refusing)
        # A day's Pyomo models and scenarios refer to each other, and would pile up.
        gc.collect()
    return list(plans.values())


def _plan_day(
    inputs: CaseInputs,
    span: Span,
    day: int,
    stores: Mapping[str, list[Store]],
    refusing: Collection[str],
) -> DayPlan:
    case = inputs.case
    horizon = span.period.horizon(range(day, day + 1))
    if case.year.foresight:
        certain = case.method.model_copy(update={"confidence": 0})
        inputs = replace(inputs, case=case.model_copy(update={"method": certain}))
    of_day = for_horizon(inputs, horizon, foresight=case.year.foresight)
    try:
        setup = assembled(of_day, other_day=span.setup, stores=stores)
    except InputError:
        if not of_day.forecasts.lacks_history:
            raise
        return DayPlan({}, lacks_history=True)
    refusals = dict.fromkeys(refusing, Misbehaviour(kind="refuse"))
    setup = replace(setup, misbehaving=setup.misbehaving | refusals)
    planned = study_day(setup, Threads(1), whole_offers=False)
    if not planned.plan.is_at_risk:
        return DayPlan({})
    controls = {
        key: Control.by_strategy(planned, STRATEGIES[key](case.compare))
        for key in {Schedules.key, *case.year.strategies}
        if STRATEGIES[key].plans_ahead
    }
    stated = None if case.year.foresight else safe_share(controls[Schedules.key])
    return DayPlan({key: controls[key].setpoints for key in sorted(controls)}, stated)
