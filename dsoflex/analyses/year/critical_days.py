"""The days of a year on which the feeder without control comes nearest to its limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import chain, zip_longest
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from dsoflex.analyses.year.period import Period, for_period
from dsoflex.analyses.year.span import Span, uncontrolled_spans
from dsoflex.core.errors import bad_input
from dsoflex.core.rng import generator
from dsoflex.core.threads import Progress, ignore_progress, single_threaded_blas
from dsoflex.grid.model.profiles import typical_outdoor_c
from dsoflex.grid.powerflow.constraints import VIOLATION_TOLERANCE
from dsoflex.report.formatting import VIOLATION_KINDS
from dsoflex.simulation.operation import Operation
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.study.inputs.events import with_events
from dsoflex.study.inputs.injections import site_injections
from dsoflex.study.inputs.setup import CaseInputs, for_horizon

Stress = Literal["pv", "load"]
"""Too much generation, or too much consumption."""
STRESSES: tuple[Stress, ...] = ("pv", "load")

_SIGN = {"pv": -1, "load": 1}
"""Of the power that makes each stress worse."""
_HISTORY_DAYS = 14
"""Whole days of readings that the forecast models need before a day."""
_LOOK_BACK_DAYS = 28
"""They must lie among so many days, so that the forecast has the day's season."""
_MOST_BUS_STEPS = 15e6
"""Buses times phases times steps. Up to this, every day of the year is solved."""
_SPARE_DAYS = 4
"""Beyond it, so many more days than are wanted are solved for each stress."""
_CHUNK_DAYS = 100
"""Total power is added up for so many days at a time, to bound the memory."""
_STAGE = "Finding critical days"


class CriticalDay(NamedTuple):
    """A day, and the limit that one stress brings nearest or breaks most on it."""

    day: date
    stress: Stress
    scaled_violation: float
    """Positive beyond the limit; +inf if the power flow has no solution."""
    time: pd.Timestamp
    total_kw: float
    """Load less generation on the whole feeder at that time."""
    has_export: bool
    """Whether any connection point feeds in at that time."""
    kind: str = "not_converged"
    element: str = "network"
    value: float = np.nan
    """It and `limit` are in the unit of the kind: pu, % or kW."""
    limit: float = np.nan

    @property
    def is_violated(self) -> bool:
        return self.scaled_violation > VIOLATION_TOLERANCE

    @property
    def reason(self) -> str:
        """Such as "PV brings bus 4 to 1.0912 pu at 12:15, within its limit of 1.1000 pu"."""
        cause = "PV" if self.stress == "pv" else "load"
        if self.kind == "not_converged":
            return f"{cause} leaves the power flow without a solution at {self.time:%H:%M}"
        _, form = VIOLATION_KINDS[self.kind]
        if self.kind == "overvoltage" and not self.has_export:
            cause = "the supply"
        quantity = "loading" if self.kind == "overload" else self.kind
        of_what = "" if self.kind.endswith("voltage") else f" {quantity}"
        side = "beyond" if self.is_violated else "within"
        return (
            f"{cause} brings {self.element} to {form.format(self.value)}{of_what} at "
            f"{self.time:%H:%M}, {side} its limit of {form.format(self.limit)}"
        )


def critical_days(
    inputs: CaseInputs,
    count: int,
    stresses: Sequence[Stress] = STRESSES,
    *,
    seasons: bool = True,
    added_kw: Mapping[str, np.ndarray] | None = None,
    progress: Progress = ignore_progress,
) -> list[CriticalDay]:
    """At most `count` days of the last whole year of data, replayed without control.

    The most critical comes first, and then the stresses take turns. Only the steps that the case's
    horizon would cover count. Raises InputError if the data has no day that can be studied.

    seasons: a heat pump's constant outdoor temperature gives way to that of the season.
    added_kw: under a home's name, power that it draws on top every day, [step of the horizon].
    """
    period = Period.of(inputs, None, None)
    yearly = for_period(inputs, period)
    if not seasons:
        yearly = replace(yearly, placed=inputs.placed)
    found: list[CriticalDay] = []
    with single_threaded_blas():
        totals = _Totals.of(yearly, period, added_kw or {})
        days = np.flatnonzero(totals.can_be_studied).tolist()
        if not days:
            cause = (
                f"the meter data has no whole day from {period.first} to {period.last} with "
                f"{_HISTORY_DAYS} whole days shortly before it to forecast from"
            )
            raise bad_input(inputs.origin, "", cause)
        if _is_large(inputs, period):
            days = _likely_days(yearly, period, totals, stresses, count + _SPARE_DAYS)
            spans = _short_spans(yearly, period, days, progress)
        else:
            spans = uncontrolled_spans(yearly, period, _STAGE, progress)
        for span, left_alone in spans:
            found += _worst_limits(span, left_alone, days, added_kw or {})
    if chosen := _in_turns(found, stresses)[:count]:
        return chosen
    raise bad_input(inputs.origin, "", "no day of the year stresses a limit of the feeder")


def start_on(day: date, inputs: CaseInputs) -> datetime:
    """The start of the case's horizon, moved to that day."""
    return datetime.combine(day, inputs.case.horizon.clock_start.time())


def _in_turns(found: Sequence[CriticalDay], stresses: Sequence[Stress]) -> list[CriticalDay]:
    """Each stress's worst day, then each one's second worst, and so on. No day comes twice."""
    ranked = sorted(
        found, key=lambda day: (-day.scaled_violation, -_SIGN[day.stress] * day.total_kw)
    )
    by_stress: dict[Stress, list[CriticalDay]] = {}
    for critical in ranked:
        if critical.stress in stresses:
            by_stress.setdefault(critical.stress, []).append(critical)
    by_day: dict[date, CriticalDay] = {}
    for critical in filter(None, chain.from_iterable(zip_longest(*by_stress.values()))):
        by_day.setdefault(critical.day, critical)
    return list(by_day.values())


def _worst_limits(
    span: Span, left_alone: Operation, days: Sequence[int], added_kw: Mapping[str, np.ndarray]
) -> Iterator[CriticalDay]:
    """One for each stress, on each of `days` that the span has."""
    on_top_kw = {name: _daily(kw, span.period, span.days) for name, kw in added_kw.items()}
    found = left_alone.with_devices(on_top_kw).assessment
    feeder, p_kw, flow = found.feeder, found.power.p_kw, found.flow
    scaled_violation = feeder.scaled_violation(flow)[0]
    total_kw = p_kw[0].sum(axis=1)
    times = feeder.horizon.index
    kinds = feeder.constraints["kind"].to_numpy()
    has_export = (p_kw[0] < 0).any(axis=1)
    # Without export, a high voltage is the supply's on every day. It counts only beyond its limit.
    from_supply = ~has_export[:, None] & (kinds == "overvoltage")
    scaled_violation[from_supply & (scaled_violation <= VIOLATION_TOLERANCE)] = -np.inf
    for day in sorted(set(days) & set(span.days)):
        steps = _studied_steps(span.period, day, counted_from=span.days.start)
        for stress in STRESSES:
            is_due = _is_due_to(stress, kinds, total_kw[steps], flow.converged[0, steps])
            due = np.where(is_due, scaled_violation[steps], -np.inf)
            by_step = due.max(axis=1)
            if by_step.max() == -np.inf:
                continue
            # Total power settles a tie, such as that of steps without a solution.
            row = np.lexsort((_SIGN[stress] * total_kw[steps], by_step))[-1]
            step = steps[row]
            critical = CriticalDay(
                span.period.date_of(day),
                stress,
                by_step[row],
                times[step],
                total_kw[step],
                has_export[step],
            )
            if flow.converged[0, step]:
                worst = int(due[row].argmax())
                critical = critical._replace(
                    kind=kinds[worst],
                    element=_element_in_words(feeder.constraints.iloc[worst]),
                    value=flow.values[0, step, worst],
                    limit=feeder.limit[step, worst],
                )
            yield critical


def _is_due_to(
    stress: Stress, kinds: np.ndarray, total_kw: np.ndarray, converged: np.ndarray
) -> np.ndarray:
    """bool[step, constraint]. Loading and unbalance go by which way the feeder's power flows."""
    is_pv = np.tile((total_kw < 0)[:, None], len(kinds))
    is_pv[np.ix_(converged, np.isin(kinds, ["overvoltage", "export"]))] = True
    is_pv[np.ix_(converged, np.isin(kinds, ["undervoltage", "import"]))] = False
    return is_pv if stress == "pv" else ~is_pv


def _element_in_words(constraint: pd.Series) -> str:
    phase = f" (phase {constraint['phase']})" if constraint["phase"] else ""
    return f"{constraint['element']} {constraint['index']}{phase}"


def _studied_steps(period: Period, day: int, counted_from: int = 0) -> np.ndarray:
    """Those of a day that the case's horizon would cover."""
    steps = period.steps(range(day, day + 1), counted_from)
    return np.arange(steps.start, steps.stop)[: period.template.steps]


def _daily(values: np.ndarray, period: Period, days: range) -> np.ndarray:
    """`values` [step of the case's horizon] from the start of each of `days`, and then zero."""
    counts = np.diff(period.first_steps[days.start : days.stop + 1])
    padded = np.pad(values, (0, counts.max()))
    return np.concatenate([padded[:count] for count in counts])


@dataclass(frozen=True)
class _Totals:
    """What is known of each day without devices or a power flow; each is [day]."""

    can_be_studied: np.ndarray
    """Every meter has all of the day, and enough days before it."""
    lowest_kw: np.ndarray
    """Of load less generation on the whole feeder."""
    highest_kw: np.ndarray

    @classmethod
    def of(cls, inputs: CaseInputs, period: Period, added_kw: Mapping[str, np.ndarray]) -> Self:
        longer = replace(period, first=period.date_of(-_LOOK_BACK_DAYS))
        days = range(len(longer))
        chunks = [days[first : first + _CHUNK_DAYS] for first in days[::_CHUNK_DAYS]]
        total_kw, has_gap = np.hstack([_total_and_gaps(inputs, longer, of) for of in chunks])
        for power_kw in added_kw.values():
            total_kw += _daily(power_kw, longer, days)
        is_whole = np.add.reduceat(has_gap, longer.first_steps[:-1]) == 0
        windows = np.lib.stride_tricks.sliding_window_view(is_whole[:-1], _LOOK_BACK_DAYS)
        by_day_kw = [total_kw[_studied_steps(longer, day)] for day in days[_LOOK_BACK_DAYS:]]
        return cls(
            is_whole[_LOOK_BACK_DAYS:] & (windows.sum(axis=1) >= _HISTORY_DAYS),
            np.array([day_kw.min() for day_kw in by_day_kw]),
            np.array([day_kw.max() for day_kw in by_day_kw]),
        )


def _total_and_gaps(inputs: CaseInputs, period: Period, days: range) -> np.ndarray:
    """The feeder's recorded load less generation in kW, and 1 where a meter lacks it; [2, step]."""
    recorded = for_horizon(inputs, period.horizon(days), foresight=True)
    case, grid, forecasts = recorded.case, recorded.grid, recorded.forecasts
    sites = site_injections(case, grid, list(inputs.placed.values()), forecasts, inputs.origin)
    injections = with_events(sites.injections, case, grid, forecasts, inputs.origin, surprises=True)
    total_kw = np.zeros(len(case.horizon))
    has_gap = np.zeros(len(case.horizon), bool)
    for injection in injections:
        total_kw += injection.mean_kw
        has_gap |= injection.forecast.gaps
    return np.array([total_kw, has_gap])


def _is_large(inputs: CaseInputs, period: Period) -> bool:
    phases = 3 if inputs.grid.three_phase else 1
    return bool(len(inputs.grid.net.bus) * phases * period.first_steps[-1] > _MOST_BUS_STEPS)


def _likely_days(
    inputs: CaseInputs, period: Period, totals: _Totals, stresses: Sequence[Stress], count: int
) -> list[int]:
    """For each stress, the `count` days with the most total power; also the coldest ones."""
    scores = [totals.lowest_kw if stress == "pv" else -totals.highest_kw for stress in stresses]
    if "load" in stresses and any(home.settings.heat_pump for home in inputs.placed.values()):
        scores.append(_mean_outdoor_c(inputs, period))
    days = np.flatnonzero(totals.can_be_studied)
    likely = [days[np.argsort(score[days], kind="stable")[:count]] for score in scores]
    return np.unique(np.concatenate(likely)).tolist()


def _mean_outdoor_c(inputs: CaseInputs, period: Period) -> np.ndarray:
    """[day], from the site's weather or else from the typical year."""
    horizon = period.horizon(range(len(period)))
    files = for_horizon(inputs, horizon).forecasts.files
    outdoor_c = files.device_context(generator(inputs.case.seed, "habits")).outdoor_c
    if outdoor_c is None:
        outdoor_c = typical_outdoor_c(horizon.index)
    return np.add.reduceat(outdoor_c, period.first_steps[:-1]) / np.diff(period.first_steps)


def _short_spans(
    inputs: CaseInputs, period: Period, days: Sequence[int], progress: Progress
) -> Iterator[tuple[Span, Operation]]:
    """Each run of days in a row, after one more day in which the devices settle."""
    span = None
    runs = np.split(np.array(days), np.flatnonzero(np.diff(days) > 2) + 1)
    progress(_STAGE, 0, len(runs))
    for done, run in enumerate(runs, 1):
        span = Span.of(inputs, period, range(max(run[0] - 1, 0), run[-1] + 1), span)
        yield span, span.run(NoControl.key)
        progress(_STAGE, done, len(runs))
