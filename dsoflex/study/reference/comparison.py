"""The plan beside no control, rule-based control, other methods and the centralised OPF.

Every row is judged first on what the plan was made for: the expected day, with the plan's margins.
Then it is run on fresh scenarios and on the recorded day, with the surprises and the failures.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.core.threads import Threads
from dsoflex.dso.subnetwork import shifted_kwh
from dsoflex.exchange.messages import Hems
from dsoflex.home.model.home import Home
from dsoflex.simulation.network import RealisedPower
from dsoflex.simulation.network_state import NetworkState
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.day_ahead import Schedules
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import Day
from dsoflex.study.coordination.delivery import deliver
from dsoflex.study.coordination.envelopes import DayEnvelopes
from dsoflex.study.coordination.participants import Participants, real_homes
from dsoflex.study.coordination.planning import Plan, make_plan
from dsoflex.study.evaluation.curtailment import (
    RemedialAction,
    least_remedial_action,
    with_margins_of,
)
from dsoflex.study.evaluation.out_of_sample import on_recorded_day, validate
from dsoflex.study.evaluation.power_flows import expected_state
from dsoflex.study.inputs.scenarios import ScenarioModel
from dsoflex.study.inputs.setup import Setup
from dsoflex.study.reference.centralised_opf import centralised_opf

_NO_CONTROL = NoControl.label.lower()
_CENTRALISED = "all-knowing"
_NO_MARGINS = dict.fromkeys(("cautious_curtailment_kwh", "cautious_shedding_kwh"), np.nan)
"""The plan's margins mean nothing for homes that limit themselves."""


@dataclass(frozen=True)
class _Row:
    state: NetworkState
    remedies: RemedialAction
    shifted_kwh: float
    capped_kwh: float = 0.0
    first_round_accepted_share: float | None = None
    rounds: int | None = None
    seconds: float | None = None
    curtails_pv: bool = False
    """As `Strategy.curtails_pv`."""
    has_margins: bool = True

    @property
    def remedial_kwh(self) -> np.ndarray:
        """[case]"""
        return self.remedies.curtailed_kwh + self.remedies.shed_kwh


@dataclass(frozen=True)
class Comparison:
    rows: dict[str, _Row]
    method: str
    """The row of the study's own plan."""
    operated: dict[str, dict]
    """Further columns, for the rows that can be run on real power."""

    def table(self) -> pd.DataFrame:
        """`comparison.csv`."""
        return pd.DataFrame(
            {
                "method": name,
                **row.state.kpis(),
                **row.remedies.kpis(),
                "capped_kwh": row.capped_kwh,
                "shifted_kwh": row.shifted_kwh,
                "first_round_accepted_share": row.first_round_accepted_share,
                "rounds": row.rounds,
                "seconds": row.seconds,
                "relief_share": self._avoided_share(name),
                **self.operated.get(name, {}),
            }
            | ({} if row.has_margins else _NO_MARGINS)
            for name, row in self.rows.items()
        )

    def kpis(self) -> dict[str, float | None]:
        """What `--compare` adds to `summary.json`."""
        least_kwh = self.rows[_CENTRALISED].shifted_kwh
        ratio = round(self.rows[self.method].shifted_kwh / least_kwh, 4) if least_kwh else None
        return {"relief_share": self._avoided_share(self.method), "shifted_ratio": ratio}

    def _avoided_share(self, name: str) -> float | None:
        """Remedial action avoided, over what the centralised OPF avoids; the lower of the cases."""
        uncontrolled_kwh = self.rows[_NO_CONTROL].remedial_kwh
        avoided_kwh = uncontrolled_kwh - self.rows[name].remedial_kwh
        avoidable_kwh = uncontrolled_kwh - self.rows[_CENTRALISED].remedial_kwh
        counts = avoidable_kwh > 1e-3
        if self.rows[name].curtails_pv or not counts.any():
            return None
        return round(float((avoided_kwh[counts] / avoidable_kwh[counts]).min()), 4)


def require_simulated_homes(setup: Setup, hems: Mapping[str, Hems]) -> None:
    """A comparison must know every device, and must send no orders to a real HEMS."""
    if real := real_homes(setup, hems):
        cause = f"needs to know every device, but a real HEMS speaks for '{real[0]}'"
        raise bad_input(setup.origin, "compare", cause)


def compare_methods(day: Day, envelopes: DayEnvelopes, threads: Threads) -> Comparison:
    """Solves the day again in each of the ways that the case's `[compare]` asks for."""
    setup = day.setup
    case = setup.case
    others = [name for name in dict.fromkeys(case.compare.methods) if name != case.method.name]
    days = {name.replace("r2_", "R² "): _planned_again(day, name, threads) for name in others}
    days[case.method.name] = day
    controls = {}
    rows = {}
    for kind in sorted(STRATEGIES.values(), key=lambda kind: kind.plans_ahead):
        if kind is Schedules:
            for name, planned in days.items():
                controls[name] = Control.by_dispatch(setup, planned.dispatch.delivered)
                rows[name] = _plan_row(day, planned.plan)
        else:
            name = kind.label.lower()
            controls[name] = Control.by_strategy(day, kind(case.compare), envelopes)
            rows[name] = _expected_row(day, controls[name], controls[_NO_CONTROL])
    willing = {
        name: home
        for name, home in setup.homes.items()
        if day.offers[name].flexible and name not in day.plan.record.dropped_out
    }
    rows[_CENTRALISED] = _centralised_row(day, willing, threads)
    return Comparison(rows, case.method.name, in_operation(setup, controls, threads))


def in_operation(
    setup: Setup, controls: Mapping[str, Control], threads: Threads
) -> dict[str, dict]:
    """Under each control's name, its columns from the fresh scenarios and the recorded day."""
    columns: dict[str, dict] = {}
    for name, fresh in validate(setup, controls, threads).items():
        columns[name] = {"safe_scenario_share": fresh.safe_share}
        columns[name] |= {f"mean_{key}": mean for key, mean in fresh.means.items()}
    for name, recorded in on_recorded_day(setup, controls).items():
        columns[name]["actual_safe"] = recorded.safe[0]
        columns[name] |= {f"actual_{key}": total for key, total in recorded.means.items()}
    return columns


def _planned_again(day: Day, name: str, threads: Threads) -> Day:
    """With HEMS of its own, so that the study's homes hear nothing of it."""
    setup = day.setup
    case = setup.case
    if name == "r2_alone":
        method = case.method.model_copy(update={"name": "surrogate"})
        settings = case.hems.model_copy(update={"surrogate": "paper"})
        participants = Participants(setup, {}, settings, threads)
        offers = participants.offers()
    else:
        method = case.method.model_copy(update={"name": name})
        participants = Participants(setup, {}, case.hems, threads)
        offers = day.offers
    plan = make_plan(setup.planning, offers, participants.ask, method, threads)
    return Day(setup, participants, offers, plan, deliver(setup, participants, offers, plan))


def _expected_row(day: Day, control: Control, no_control: Control) -> _Row:
    """For a strategy that reacts to the power that comes, if that is the expected power."""
    model = day.setup.planning
    expected = model.expected.as_scenario()
    operation = control.run(expected)
    more_kw = (operation.site_kw - no_control.run(expected).site_kw)[0].T
    change_kw = dict(zip(model.device_points, more_kw, strict=False))
    capped_kwh = operation.curtailed_kw.sum() * day.setup.case.horizon.hours
    return replace(
        _row(day, change_kw, _with_less_pv(model, operation.power) if capped_kwh else None),
        capped_kwh=round(float(capped_kwh), 3),
        curtails_pv=control.strategy.curtails_pv,
        has_margins=not control.strategy.plans_ahead,
    )


def _with_less_pv(model: ScenarioModel, left: RealisedPower) -> ScenarioModel:
    """The model whose expected day is the one scenario that is `left` after curtailment."""
    injections = []
    for injection, power_kw in zip(model.injections, left.injections_kw[0].T, strict=True):
        mean_kw = injection.mean_kw
        kept_share = np.divide(power_kw, mean_kw, out=np.ones(len(mean_kw)), where=mean_kw != 0)
        injections.append(replace(injection, scale=injection.scale * kept_share))
    return replace(model, injections=injections)


def _plan_row(day: Day, plan: Plan) -> _Row:
    return replace(
        _row(day, plan.change_kw),
        shifted_kwh=round(sum(plan.shifted_kwh.values()), 3),
        first_round_accepted_share=plan.record.first_round_accepted_share,
        rounds=len(plan.record.rounds),
        seconds=round(plan.seconds, 1),
    )


def _centralised_row(day: Day, homes: Mapping[str, Home], threads: Threads) -> _Row:
    start = time.perf_counter()
    change_kw: dict[str, np.ndarray] = {}
    for subnetwork in day.plan.subnetworks:
        solution = centralised_opf(subnetwork, homes, threads)
        change_kw |= dict(zip(subnetwork.homes, solution.change_kw, strict=True))
    seconds = round(time.perf_counter() - start, 1)
    return replace(_row(day, change_kw), seconds=seconds)


def _row(
    day: Day, change_kw: Mapping[str, np.ndarray], other_model: ScenarioModel | None = None
) -> _Row:
    """With each named meter changed by `change_kw[step]`."""
    plan = day.plan
    model = other_model or day.setup.planning
    subnetworks = with_margins_of(plan, other_model) if other_model else plan.subnetworks
    devices_kw = {name: kw + change_kw.get(name, 0) for name, kw in plan.default_devices_kw.items()}
    hours = day.setup.case.horizon.hours
    return _Row(
        state=expected_state(model, devices_kw),
        remedies=least_remedial_action(subnetworks, change_kw),
        shifted_kwh=round(float(sum(shifted_kwh(kw, hours) for kw in change_kw.values())), 3),
    )
