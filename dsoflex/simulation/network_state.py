"""A feeder solved over the whole horizon: its KPIs, its violations and its result tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from dsoflex.grid.powerflow.feeder import Feeder, Flow
from dsoflex.grid.powerflow.pandapower_check import pandapower_check
from dsoflex.simulation.assessment import Assessment, PointPower, assess, worse_of


class _Violation(NamedTuple):
    """A row of `NetworkState.violations`."""

    element: str
    kind: str
    worst_time: pd.Timestamp
    value: float
    limit: float
    duration_minutes: int
    name: str = ""
    phase: str = ""


VIOLATION_COLUMNS = list(_Violation._fields)
# Undervoltage is left out: it limits the same quantity as overvoltage.
_QUANTITY_OF_KIND = {
    "overvoltage": "vm_pu",
    "overload": "loading_percent",
    "unbalance": "unbalance_percent",
    "import": "import_kw",
    "export": "export_kw",
}


@dataclass(frozen=True)
class NetworkState:
    """The assessment of a single scenario, whose arrays are [step], as figures and tables."""

    assessment: Assessment

    @classmethod
    def solved(
        cls, feeder: Feeder, p_kw: np.ndarray, q_kvar: np.ndarray, *, by_pandapower: bool = False
    ) -> Self:
        """Solves every step for `p_kw` and `q_kvar`, both [step, point] and positive when consumed.

        The batched flow decides which steps have no solution, as it does in planning and in the
        scenarios. With `by_pandapower`, pandapower solves the other steps again.
        """
        found = assess(feeder, PointPower.of_totals(p_kw, q_kvar))
        flow = found.flow
        if by_pandapower:
            flow = _checked_by_pandapower(found)
        flow = flow._replace(q_kvar=np.where(found.flow.converged[:, None], flow.q_kvar, q_kvar))
        return cls(assess(feeder, found.power, flow))

    @property
    def feeder(self) -> Feeder:
        return self.assessment.feeder

    @property
    def flow(self) -> Flow:
        return self.assessment.flow

    def kpis(self) -> dict[str, Any]:
        """The worst values of the horizon, and counts of violations and of steps.

        Each key names its unit. A worst value is None if no step converged.
        """
        by_step = dict(self.assessment.extremes)
        if "unbalance_percent" in self.assessment.worst_values:
            by_step["max_unbalance_percent"] = self.assessment.worst_values["unbalance_percent"]
        worst = {name: worse_of(name).reduce(values) for name, values in by_step.items()}
        return {
            **{name: None if np.isnan(value) else float(value) for name, value in worst.items()},
            "violations": len(self.violations),
            "violated_steps": int((~self.assessment.is_safe).sum()),
            "steps_not_converged": int((~self.flow.converged).sum()),
        }

    @cached_property
    def violations(self) -> pd.DataFrame:
        """A row for each constraint that is ever violated, with its worst step and its duration.

        Unsupplied buses and steps without a solution have rows too, with their first step.
        """
        rows = self._limit_violations() + self._supply_failures()
        # Several connection points on one bus give the same row.
        distinct_rows = list(dict.fromkeys(rows))
        return pd.DataFrame(distinct_rows, columns=VIOLATION_COLUMNS)

    def _limit_violations(self) -> list[_Violation]:
        horizon = self.feeder.horizon
        scaled_violation = self.assessment.safety.scaled_violation
        violated = self.assessment.safety.violated
        rows = []
        for position in np.flatnonzero(violated.any(axis=0)):
            constraint = self.feeder.constraints.iloc[position]
            worst_step = int(np.argmax(scaled_violation[:, position]))
            row = _Violation(
                element=f"{constraint['element']} {constraint['index']}",
                kind=constraint["kind"],
                worst_time=horizon.index[worst_step],
                value=self.flow.values[worst_step, position],
                limit=self.feeder.limit[worst_step, position],
                duration_minutes=violated[:, position].sum() * horizon.step_minutes,
                name=constraint["name"],
                phase=constraint["phase"],
            )
            rows.append(row)
        return rows

    def _supply_failures(self) -> list[_Violation]:
        horizon = self.feeder.horizon
        failures = [
            (f"bus {point.bus}", "unsupplied", self.assessment.safety.cut_off[:, position])
            for position, point in enumerate(self.feeder.points)
        ]
        failures.append(("network", "not_converged", ~self.flow.converged))
        return [
            _Violation(
                element=element,
                kind=kind,
                worst_time=horizon.index[np.argmax(failed)],
                value=np.nan,
                limit=np.nan,
                duration_minutes=failed.sum() * horizon.step_minutes,
            )
            for element, kind, failed in failures
            if failed.any()
        ]

    def injection_table(self) -> pd.DataFrame:
        """The served power by `time` and `bus`: `p_kw` and `q_kvar`, positive when consumed.

        In a three-phase study each `phase` has a row.
        """
        feeder = self.feeder
        terminals = phase_shares(feeder)
        points = terminals["point"].to_numpy(int)
        shares = terminals["share"].to_numpy(float)
        table = repeat_per_step(feeder.horizon.index, terminals[["bus", "phase"]])
        for column, power in (("p_kw", self.assessment.power.p_kw), ("q_kvar", self.flow.q_kvar)):
            served_power = power * feeder.supplied
            table[column] = (served_power[:, points] * shares).ravel()
        table = table.groupby(["time", "bus", "phase"], as_index=False).sum()
        # Adding zero turns −0.0 into 0.0.
        table[["p_kw", "q_kvar"]] = table[["p_kw", "q_kvar"]].round(6) + 0.0
        columns = ["time", "bus", "p_kw", "q_kvar"]
        if feeder.three_phase:
            columns.append("phase")
        return table[columns]

    def value_table(self) -> pd.DataFrame:
        """Every monitored quantity in every step; the column `quantity` names the unit."""
        constraints = self.feeder.constraints
        reported = constraints["kind"].isin(_QUANTITY_OF_KIND).to_numpy()
        keys = constraints.loc[reported, ["element", "index", "phase"]]
        keys = keys.assign(quantity=constraints["kind"].map(_QUANTITY_OF_KIND))
        table = repeat_per_step(self.feeder.horizon.index, keys)
        return table.assign(value=self.flow.values[:, reported].ravel().round(5))


def _checked_by_pandapower(found: Assessment) -> Flow:
    """Its flow with pandapower's values, in the steps that both solve.

    pandapower gives up earlier on the way to a voltage collapse. There the batched values stand if
    they break a limit; a step that pandapower cannot confirm never passes as within the limits.
    """
    feeder, p_kw, flow = found.feeder, found.power.p_kw, found.flow
    # pandapower would spend its longest on the steps without a solution.
    is_solvable = flow.converged[:, None]
    check = pandapower_check(
        feeder, np.where(is_solvable, p_kw, 0.0), np.where(is_solvable, flow.q_kvar, 0.0), flow.taps
    )
    breaks_a_limit = found.safety.violated.any(axis=-1)
    converged = flow.converged & (check.converged | breaks_a_limit)
    values = np.where(check.converged[:, None], check.values, flow.values)
    values[~converged] = np.nan
    return flow._replace(values=values, converged=converged)


def phase_shares(feeder: Feeder) -> pd.DataFrame:
    """A row for each phase of each connection point, with its share of the point's power."""
    rows: list[tuple[int, int, str, float]] = []
    for position, point in enumerate(feeder.points):
        phases = list(point.phase) if feeder.three_phase else ["abc"]
        for phase in phases:
            rows.append((position, point.bus, phase, 1 / len(phases)))
    return pd.DataFrame(rows, columns=["point", "bus", "phase", "share"])


def repeat_per_step(index: pd.DatetimeIndex, rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` once for each step, behind a column `time`; the order of a raveled [step, row]."""
    table = rows.iloc[np.tile(np.arange(len(rows)), len(index))].reset_index(drop=True)
    table.insert(0, "time", index.repeat(len(rows)))
    return table
