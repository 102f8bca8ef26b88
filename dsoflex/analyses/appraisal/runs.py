"""The work of one process. Each function takes a case's keys, and takes and returns plain data.

`dates` are the period's first and last day, and `stage` is a year or None. Figures are those of a
year: a period of another length is scaled to one.
"""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandapower as pp
import pandas as pd

from dsoflex.analyses.appraisal.flexibility import PAID_STRATEGIES, with_flexibility
from dsoflex.analyses.appraisal.yearly import SUMS, RecordedPower, injections_of
from dsoflex.analyses.reinforcement.loading import NodalInjections
from dsoflex.analyses.reinforcement.measures import Catalogue, Plan, plan_of
from dsoflex.analyses.reinforcement.planning import Reinforcement, plan_reinforcement
from dsoflex.analyses.year.opening import open_in_worker
from dsoflex.analyses.year.period import Period
from dsoflex.analyses.year.power_file import PowerFile
from dsoflex.analyses.year.screening import Screening
from dsoflex.analyses.year.span import Span, uncontrolled_spans
from dsoflex.core.errors import InputError
from dsoflex.grid.model.remedies import OperatorRemedies, unregulated_trafos
from dsoflex.grid.powerflow.pandapower_check import pandapower_check
from dsoflex.simulation.assessment import WORSE
from dsoflex.simulation.operation import Operation
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.study.inputs.setup import CaseInputs

Figures = dict[str, Any]

_COUNTS = ("homes", "planned_days")
_EVERY_NTH_STEP = 5
"""The operator's remedies are chosen on these."""
_SHED_WEIGHT = 100
_NEARLY_AS_GOOD = 1.02
_CHECK_TOLERANCE = 0.01
"""In scaled violation."""


class _Stage(NamedTuple):
    inputs: CaseInputs
    period: Period

    @classmethod
    def of(
        cls, data: Mapping[str, Any], dates: list[str], stage: int | None, plan: Plan = ()
    ) -> Self:
        inputs, period = open_in_worker({**data, "stage": stage}, dates)
        if plan:
            net = Catalogue(inputs.grid.net, inputs.case.appraisal).built(plan).net
            inputs = replace(inputs, grid=replace(inputs.grid, net=net))
        return cls(inputs, period)

    def spans(self) -> Iterator[tuple[Span, Operation]]:
        return uncontrolled_spans(self.inputs, self.period)

    def power(self) -> RecordedPower:
        """Without control."""
        power = RecordedPower.of(self.spans())
        if not len(power.day_of_step):
            raise self.period.lacks_data(self.inputs.origin)
        return power


def without_building(data: dict[str, Any], dates: list[str], stage: int | None) -> Figures:
    """`curtailment` and `remedies`, and `notices` on the input."""
    of_stage = _Stage.of(data, dates, stage)
    net = of_stage.inputs.grid.net
    power = of_stage.power()
    figures = _figures(power.by_step(net))
    remedies = figures | {"tap_position": None, "q_u_inverters": 0}
    if figures["violated_hours"]:
        remedies = _best_remedies(data, dates, stage, of_stage, power)
    span = Span.of(of_stage.inputs, of_stage.period, range(1))
    return {"curtailment": figures, "remedies": remedies, "notices": list(span.setup.notices)}


def _best_remedies(
    data: dict[str, Any], dates: list[str], stage: int | None, plain: _Stage, power: RecordedPower
) -> Figures:
    """The tap, with or without Q(U), that cuts the least; of nearly equal ones the simplest."""
    net = plain.inputs.grid.net
    powers = {False: power}
    pv_count = sum(bool(home.settings.pv) for home in plain.inputs.placed.values())
    pv_count += int((plain.inputs.grid.sites["kind"] == "pv").sum())
    if pv_count and not plain.inputs.case.remedies.q_u:
        with_q_u = data | {"remedies": {**data.get("remedies", {}), "q_u": True}}
        powers[True] = _Stage.of(with_q_u, dates, stage).power()
    nets = _at_each_tap(net)
    cut_kwh = {}
    for q_u, of_q_u in powers.items():
        some_steps = of_q_u.of_steps(slice(None, None, _EVERY_NTH_STEP))
        for tap, tapped in nets.items():
            sums = some_steps.by_step(tapped)[SUMS].sum()
            cut_kwh[q_u, tap] = sums["curtailed_kwh"] + _SHED_WEIGHT * (
                sums["unserved_kwh"] + sums["violated_hours"]
            )
    least_kwh = min(cut_kwh.values())
    q_u, tap = next(key for key, kwh in cut_kwh.items() if kwh <= _NEARLY_AS_GOOD * least_kwh)
    return _figures(powers[q_u].by_step(nets[tap])) | {
        "tap_position": tap,
        "q_u_inverters": pv_count * q_u,
    }


def _at_each_tap(net: pp.pandapowerNet) -> dict[int | None, pp.pandapowerNet]:
    """The net as it is, then at each tap that all its fixed transformers have, nearest first."""
    nets: dict[int | None, pp.pandapowerNet] = {None: net}
    trafos = net.trafo.loc[unregulated_trafos(net), ["tap_min", "tap_pos", "tap_max"]].astype(float)
    if trafos.empty or trafos.isna().any(axis=None):
        return nets
    taps = range(int(trafos["tap_min"].max()), int(trafos["tap_max"].min()) + 1)
    for tap in sorted(taps, key=lambda tap: (trafos["tap_pos"] - tap).abs().sum()):
        if (trafos["tap_pos"] != tap).any():
            with suppress(InputError):  # A transformer without a working tap changer.
                nets[tap] = OperatorRemedies(tap_position=tap).applied_to(net)
    return nets


def reinforced(data: dict[str, Any], dates: list[str], stages: list[int | None]) -> Figures:
    """The reinforcement for the feeder without control, with `figures` for each stage."""
    of_stages = [_Stage.of(data, dates, stage) for stage in stages]
    powers = [of_stage.power() for of_stage in of_stages]
    catalogue, found, described = _planned(of_stages[-1], [power.injections for power in powers])
    pairs = zip(powers, found.by_stage, strict=True)
    return described | {
        "figures": [_figures(power.by_step(catalogue.built(plan).net)) for power, plan in pairs]
    }


def flexible(
    data: dict[str, Any], dates: list[str], stage: int | None, share: float, plan: list[Any]
) -> Figures:
    """`flexibility` and `envelopes` on the net with `plan`, and the `power` under envelopes.

    Where the net needs none, no home is asked or paid.
    """
    of_stage = _Stage.of(data, dates, stage, plan_of(plan))
    inputs, period = of_stage
    steps = of_stage.power().by_step(inputs.grid.net)
    uncontrolled = _figures(steps)
    screening = Screening.of(of_stage.spans(), foresight=inputs.case.year.foresight)
    if not (inputs.placed and (screening.curtailed_kwh + screening.shed_kwh).any()):
        return dict.fromkeys(PAID_STRATEGIES, uncontrolled) | {"power": None}
    estimate = with_flexibility(inputs, period, screening, share)
    for figures in estimate.figures.values():
        figures["losses_kwh"] += steps["losses_kwh"].sum()
    scale = _to_a_year(uncontrolled["days"])
    result: Figures = {
        strategy: {
            name: round(float(value) * (1 if name in _COUNTS else scale), 3)
            for name, value in figures.items()
        }
        for strategy, figures in estimate.figures.items()
    }
    return result | {"power": estimate.under_envelopes}


def reinforced_beside_flexibility(
    data: dict[str, Any],
    dates: list[str],
    stages: list[int | None],
    powers: list[list[np.ndarray] | None],
) -> Figures:
    """The reinforcement for the `power` that `flexible` has given for each stage."""
    loadings = []
    for stage, arrays in zip(stages, powers, strict=True):
        of_stage = _Stage.of(data, dates, stage)
        if arrays is None:
            loadings.append(of_stage.power().injections)
        else:
            loadings.append(injections_of(Span.of(*of_stage, range(1)), *arrays))
    _, _, described = _planned(of_stage, loadings)
    return described


def power_file(data: dict[str, Any], dates: list[str], stage: int | None) -> np.ndarray:
    """The bytes of `power.npz` without control."""
    content = io.BytesIO()
    with closing(PowerFile()) as file:
        for span, left_alone in _Stage.of(data, dates, stage).spans():
            file.add(span, {NoControl.key: left_alone.assessment})
        file.write(content)
    return np.frombuffer(content.getvalue(), np.uint8)


def _planned(
    last: _Stage, loadings: Sequence[NodalInjections]
) -> tuple[Catalogue, Reinforcement, Figures]:
    case = last.inputs.case
    catalogue = Catalogue(last.inputs.grid.net, case.appraisal)
    found = plan_reinforcement(
        catalogue, case.prices, loadings, case.appraisal.search_networks, case.seed
    )
    remaining = {
        breach[:4]: breach for breach in sorted(found.remaining, key=lambda b: b.violation)
    }
    critical = loadings[-1].of_steps(np.array(found.critical_steps[-1]))
    described = {
        "plans": [list(map(list, plan)) for plan in found.by_stage],
        "rule_plan": list(map(list, found.by_rule)),
        "rule_clears": found.rule_clears,
        "remaining": [
            {"element": b.element, "index": b.row, "phase": b.phase, "kind": b.kind}
            | {"value": _number(b.value), "limit": _number(b.limit)}
            for b in sorted(remaining.values(), key=lambda b: -b.violation)
        ],
        "pandapower_agrees": _is_confirmed(critical, catalogue.built(found.by_stage[-1]).net),
    }
    return catalogue, found, described


def _is_confirmed(loading: NodalInjections, net: pp.pandapowerNet) -> bool:
    """Whether pandapower finds the same worst violation in each step that has a solution."""
    for steps, feeder, flow in loading.flows(net):
        check = pandapower_check(feeder, loading.p_kw[steps].astype(float), flow.q_kvar, flow.taps)
        ours, theirs = (
            feeder.scaled_violation(of).max(axis=1)[flow.converged] for of in (flow, check)
        )
        if not np.allclose(ours, theirs, rtol=0, atol=_CHECK_TOLERANCE):
            return False
    return True


def _figures(steps: pd.DataFrame) -> Figures:
    days = int(steps["day"].nunique())
    sums = (steps[SUMS].sum() * _to_a_year(days)).round(3)
    extremes = {name: _number(steps[name].agg(worse)) for name, worse in WORSE.items()}
    return sums.to_dict() | extremes | {"days": days}


def _to_a_year(days: int) -> float:
    return 1.0 if days in (365, 366) else 365 / days


def _number(value: float) -> float | None:
    return round(float(value), 6) if np.isfinite(value) else None
