"""One strategy's figures, gathered span by span. docs/reference/year-files.md has the columns."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsoflex.analyses.year.span import DAYS_A_WEEK, Span
from dsoflex.simulation.assessment import WORSE, Assessment
from dsoflex.simulation.operation import Operation

_ELEMENT_KEYS = ["element", "index", "name", "phase", "kind"]
_ELEMENT_COLUMNS = [*_ELEMENT_KEYS, "hours", "kwh_beyond", "worst", "limit"]
_DURATION_POINTS = 200


class ExtremeStep(NamedTuple):
    """The step in which a quantity is worst, for pandapower to check."""

    value: float
    time: pd.Timestamp
    p_kw: np.ndarray
    """[point]"""
    q_kvar: np.ndarray
    taps: np.ndarray | None
    """[1, regulator]"""


@dataclass
class Tally:
    extremes: dict[str, ExtremeStep] = field(default_factory=dict)
    left_in_batteries_kwh: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """After the last span, [home]."""
    _steps: list[pd.DataFrame] = field(default_factory=list)
    _elements: list[pd.DataFrame] = field(default_factory=list)
    _homes: list[pd.DataFrame] = field(default_factory=list)
    _weeks: list[dict] = field(default_factory=list)

    def add(
        self, span: Span, operation: Operation, left_alone: Operation, counts: np.ndarray
    ) -> None:
        """The next span, in the steps that `counts[step]` marks."""
        if not counts.any():
            return
        found = operation.assessment
        homes = _home_figures(span, operation, left_alone)
        steps = _by_step(span, found, homes)[counts]
        self._steps.append(steps)
        self._elements += [_by_element(found, counts), _cut_off_buses(found, counts)]
        by_home = {name: counts @ values for name, values in homes.items()}
        self._homes.append(pd.DataFrame(by_home, index=list(operation.power.network.device_points)))
        self._weeks += _by_week(span, found, counts)
        self.left_in_batteries_kwh = operation.left_in_batteries_kwh()[0]
        for quantity, worse in WORSE.items():
            if steps[quantity].notna().any():
                self._note_extreme(quantity, steps[quantity].agg(f"idx{worse}"), found)

    def days(self) -> pd.DataFrame:
        """By the day's number in the period."""
        steps = pd.concat(self._steps)
        totals = {name: WORSE.get(name, "sum") for name in steps.columns.drop("day")}
        return steps.groupby("day").agg(totals)

    def elements(self) -> pd.DataFrame:
        """Those that ever break a limit, the longest first."""
        parts = [part for part in self._elements if len(part)]
        if not parts:
            return pd.DataFrame(columns=_ELEMENT_COLUMNS)
        rows = pd.concat(parts).sort_values("violation", ascending=False, kind="stable")
        totals = {"hours": "sum", "kwh_beyond": "sum", "worst": "first", "limit": "first"}
        table = rows.groupby(_ELEMENT_KEYS, as_index=False).agg(totals)
        return table.sort_values("hours", ascending=False, kind="stable")

    def homes(self) -> pd.DataFrame:
        """By name."""
        return pd.concat(self._homes).groupby(level=0, sort=False).sum()

    def weeks(self) -> pd.DataFrame:
        return pd.DataFrame(self._weeks)

    def durations(self, step_hours: float) -> pd.DataFrame:
        """For each quantity, the value that is passed for so many hours; finest for the worst."""
        steps = pd.concat(self._steps)
        ranks = np.unique(
            (np.linspace(0, 1, _DURATION_POINTS) ** 3 * (len(steps) - 1)).round()
        ).astype(int)
        table = pd.DataFrame({"hours": (ranks + 1) * step_hours})
        for quantity, worse in WORSE.items():
            ordered = steps[quantity].sort_values(ascending=worse == "min", na_position="first")
            table[quantity] = ordered.to_numpy()[ranks]
        return table

    def _note_extreme(self, quantity: str, step: int, found: Assessment) -> None:
        value = float(found.extremes[quantity][0, step])
        known = self.extremes.get(quantity)
        sign = 1 if WORSE[quantity] == "max" else -1
        if known is None or sign * value > sign * known.value:
            flow = found.flow
            self.extremes[quantity] = ExtremeStep(
                value,
                found.feeder.horizon.index[step],
                found.power.p_kw[0, step].copy(),
                flow.q_kvar[0, step].copy(),
                None if flow.taps is None else flow.taps[0, [step]],
            )


def _home_figures(span: Span, operation: Operation, left_alone: Operation) -> dict[str, np.ndarray]:
    """The columns of `homes.csv`, [step, home]. What is counted by day is in its first step."""
    tariff = span.setup.case.tariff
    shifted_kwh = operation.shifted_kwh(left_alone)[0]
    homes = slice(shifted_kwh.shape[1])
    first_steps = [span.steps(day).start for day in span.days]
    is_called = np.zeros(shifted_kwh.shape, int)
    is_called[first_steps] = np.logical_or.reduceat(operation.is_called[0, :, homes], first_steps)
    confirmed_kwh = np.zeros(shifted_kwh.shape)
    for site, setpoint in operation.homes.located(operation.setpoints):
        if setpoint.confirmed_shift_kwh:
            confirmed_kwh[setpoint.steps.start, site] = setpoint.confirmed_shift_kwh
    return {
        "called_days": is_called,
        "shifted_kwh": shifted_kwh,
        "confirmed_shift_kwh": confirmed_kwh,
        "curtailed_kwh": operation.curtailed_kw[0, :, homes] * span.period.template.hours,
        "beyond_envelope_kwh": operation.beyond_limits_kwh()[0],
        "bill": operation.bills(tariff.import_per_kwh, tariff.export_per_kwh)[0],
    }


def _by_step(span: Span, found: Assessment, homes: dict[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "day": span.day_of_step,
            "violated_steps": (~found.is_safe[0]).astype(int),
            **{quantity: found.extremes[quantity][0] for quantity in WORSE},
            "curtailed_kwh": found.curtailed_kwh[0],
            "shed_kwh": found.shed_kwh[0],
            "shifted_kwh": homes["shifted_kwh"].sum(axis=1),
            "called_homes": homes["called_days"].sum(axis=1),
            "confirmed_shift_kwh": homes["confirmed_shift_kwh"].sum(axis=1),
        }
    )


def _by_element(found: Assessment, counts: np.ndarray) -> pd.DataFrame:
    """`kwh_beyond` is what the best point would have to cut for that limit, to first order."""
    feeder = found.feeder
    is_violated = found.safety.violated[0] & counts[:, None]
    constraints = np.flatnonzero(is_violated.any(axis=0))
    is_violated = is_violated[:, constraints]
    violation = np.where(is_violated, found.safety.scaled_violation[0][:, constraints], 0)
    worst_steps = violation.argmax(axis=0)
    per_kw = np.empty(len(constraints))
    for step in np.unique(worst_steps):
        here = worst_steps == step
        power = (found.power.p_kw[0, step], found.power.q_kvar[0, step])
        per_kw[here] = np.abs(feeder.sensitivity(*power, step, constraints[here])).max(axis=1)
    hours = feeder.horizon.hours
    return feeder.constraints.iloc[constraints][_ELEMENT_KEYS].assign(
        hours=is_violated.sum(axis=0) * hours,
        kwh_beyond=violation.sum(axis=0) * hours / np.where(per_kw > 1e-6, per_kw, np.nan),
        worst=found.flow.values[0, worst_steps, constraints],
        limit=feeder.limit[worst_steps, constraints],
        violation=violation.max(axis=0, initial=0),
    )


def _cut_off_buses(found: Assessment, counts: np.ndarray) -> pd.DataFrame:
    """Rows like those of `_by_element`, in which `kwh_beyond` is the load that is not served."""
    feeder = found.feeder
    hours = feeder.horizon.hours
    is_cut_off = found.safety.cut_off[0] & counts[:, None]
    bus_of_point = np.array([point.bus for point in feeder.points])
    rows = []
    for bus in np.unique(bus_of_point[is_cut_off.any(axis=0)]).tolist():
        is_out = is_cut_off & (bus_of_point == bus)
        unserved_kwh = found.power.p_kw[0][is_out].clip(0).sum() * hours
        keys = ("bus", bus, "", "", "unsupplied")
        rows.append((*keys, is_out.any(axis=1).sum() * hours, unserved_kwh, np.nan, np.nan, 0.0))
    return pd.DataFrame(rows, columns=[*_ELEMENT_COLUMNS, "violation"])


def _by_week(span: Span, found: Assessment, counts: np.ndarray) -> list[dict]:
    """At the worst bus and phase, the voltages that 95 % of a week's steps stay within."""
    constraints = found.feeder.constraints
    is_voltage = ((constraints["kind"] == "overvoltage") & constraints["limited"]).to_numpy()
    week_of_step = span.day_of_step // DAYS_A_WEEK
    rows = []
    for week in np.unique(week_of_step[counts]).tolist():
        steps = counts & (week_of_step == week)
        vm_pu = found.flow.values[0, steps][:, is_voltage]
        with warnings.catch_warnings():
            # Of a bus that is cut off all week.
            warnings.simplefilter("ignore", RuntimeWarning)
            quantile = np.nanquantile if np.isnan(vm_pu).any() else np.quantile
            low_pu, high_pu = quantile(vm_pu, [0.05, 0.95], axis=0)
        rows.append(
            {
                "week": span.period.date_of(DAYS_A_WEEK * week).isoformat(),
                "days": len(np.unique(span.day_of_step[steps])),
                "high_vm_pu": np.fmax.reduce(high_pu),
                "low_vm_pu": np.fmin.reduce(low_pu),
            }
        )
    return rows
