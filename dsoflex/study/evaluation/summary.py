"""The figures and warnings of `summary.json`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dsoflex.core.notices import first_few, split_warnings
from dsoflex.grid.model.limits import band_on_raised_base
from dsoflex.results.folder import Results
from dsoflex.results.store import stamp
from dsoflex.results.verdict import fails_on_recorded_day, falls_short, verdict_of
from dsoflex.study.coordination.day import Day
from dsoflex.study.coordination.envelopes import DayEnvelopes
from dsoflex.study.evaluation.curtailment import RemedialAction
from dsoflex.study.evaluation.out_of_sample import Validation
from dsoflex.study.evaluation.power_flows import PowerFlows
from dsoflex.study.evaluation.stated_point import stated_warning
from dsoflex.study.inputs.setup import Setup

_TOO_UNSURE = 0.1
"""A safe share whose interval reaches this far below the confidence proves little."""


@dataclass(frozen=True)
class Evaluation:
    """All that was found out about a day's plan. The first three are by stage."""

    flows: PowerFlows
    validations: Mapping[str, Validation]
    remedies: Mapping[str, RemedialAction]
    stated: dict[str, Any] | None
    """The net at the powers that its file states, if it states any."""
    envelopes: DayEnvelopes


def summarise(day: Day, evaluation: Evaluation, homes: pd.DataFrame) -> dict[str, Any]:
    """`homes` is the table of `homes.csv`. docs/reference/results.md explains the keys."""
    setup = day.setup
    case = setup.case
    stages = _stages(evaluation)
    validation = evaluation.validations["after"]
    own_limits = homes["own_limits_share"].dropna()
    unsafe_times = case.horizon.index[~evaluation.envelopes.is_safe]
    summary = {
        **stamp(Results),
        **setup.description(),
        "status": "violations_remain" if stages["after"]["violations"] else "safe",
        "flexible_homes": int((homes["status"] != "inflexible").sum()),
        "changed_homes": int((homes["shifted_kwh"] > 0).sum()),
        "called_homes": len(day.plan.called),
        "shifted_kwh": round(sum(day.plan.shifted_kwh.values()), 3),
        "method": case.method.name,
        "rounds": len(day.plan.record.rounds),
        "first_round_accepted_share": day.plan.record.first_round_accepted_share,
        "confidence": case.method.confidence,
        "test_scenarios": validation.independent,
        "safe_scenario_share": validation.safe_share,
        "safe_scenario_interval": validation.interval,
        "own_limits_share": round(float(own_limits.mean()), 4) if len(own_limits) else None,
        "lowest_own_limits_share": float(own_limits.min()) if len(own_limits) else None,
        **stages,
        "steps_without_safe_envelope": [time.isoformat() for time in unsafe_times],
    }
    input_warnings, notices = split_warnings(setup.notices)
    warnings = _grid_warnings(summary) + input_warnings + _limit_warnings(setup)
    warnings += _scenario_warnings(setup) + _replay_warnings(setup)
    warnings += _home_warnings(homes, case.hems.confidence)
    if len(unsafe_times) and len(homes):
        times = first_few(unsafe_times.strftime("%H:%M"))
        warnings.append(f"No envelope at the homes' meters keeps the feeder safe at {times}.")
    warnings += day.participants.warnings
    return {"verdict": verdict_of(summary), **summary, "warnings": warnings, "notices": notices}


def _stages(evaluation: Evaluation) -> dict[str, dict[str, Any]]:
    flows = evaluation.flows
    stages: dict[str, dict[str, Any]] = {
        stage: state.kpis() | evaluation.remedies[stage].kpis()
        for stage, state in flows.expected.items()
    }
    for stage, validation in evaluation.validations.items():
        for key in ("curtailment_kwh", "shedding_kwh"):
            stages[stage][f"mean_{key}"] = validation.means[key]
    stages["before"]["safe_scenario_share"] = evaluation.validations["before"].safe_share
    if flows.planned:
        stages["planned"] = flows.planned.kpis()
    if flows.recorded:
        stages["actual"] = {stage: state.kpis() for stage, state in flows.recorded.items()}
    if evaluation.stated:
        stages["stated"] = evaluation.stated
    return stages


def _grid_warnings(summary: Mapping[str, Any]) -> list[str]:
    warnings = []
    share = summary["safe_scenario_share"]
    if falls_short(summary):
        warnings.append(
            f"All limits hold all day in only {share:.1%} of fresh scenarios, short of the "
            f"{summary['confidence']:.0%} asked for."
        )
    elif summary["safe_scenario_interval"][0] < summary["confidence"] - _TOO_UNSURE:
        warnings.append(
            f"{summary['test_scenarios']} fresh scenarios are too few to confirm the "
            f"{summary['confidence']:.0%} asked for: the true share may be as low as "
            f"{summary['safe_scenario_interval'][0]:.0%}."
        )
    if fails_on_recorded_day(summary) and summary["status"] == "safe":
        warnings.append("On the power that was recorded that day, the feeder breaks a limit.")
    if "planned" in summary and summary["after"]["violations"] > summary["planned"]["violations"]:
        warnings.append(
            "Surprise events or failed delivery cause violations that the plan did not have."
        )
    if count := summary["after"]["steps_not_converged"]:
        steps = "1 step, which counts" if count == 1 else f"{count} steps, which count"
        warnings.append(f"The power flow has no solution in {steps} as violated.")
    if sentences := stated_warning(summary.get("stated")):
        warnings.append(sentences)
    return warnings


def _limit_warnings(setup: Setup) -> list[str]:
    band = band_on_raised_base(setup.grid.net.bus["vn_kv"])
    max_vm_pu = setup.case.limits.max_vm_pu
    if band is None or max_vm_pu <= band.max_vm_pu:
        return []
    return [
        f"On this net's voltage base, the limit of {max_vm_pu:g} pu is "
        f"{max_vm_pu * band.base_v:.0f} V. For 230 V ± 10 %, set limits.min_vm_pu = "
        f"{band.min_vm_pu:.3f} and limits.max_vm_pu = {band.max_vm_pu:.3f}."
    ]


def _scenario_warnings(setup: Setup) -> list[str]:
    files = {i.owner: i.forecast.user_scenarios for i in setup.planning.injections if not i.is_pv}
    counts = {name: len(kw) for name, kw in files.items() if kw is not None}
    warnings = []
    if names := [name for name, count in counts.items() if count == 1]:
        warnings.append(
            "A file with a single scenario is taken as certain, so the safe share ignores its "
            f"errors: {first_few(names)}."
        )
    sizes = sorted(set(counts.values()) - {1})
    if len(sizes) > 1:
        warnings.append(
            f"The scenario files have {first_few(map(str, sizes))} columns. Only files of one size "
            "are paired column by column, so the safe share may miss peaks that coincide."
        )
    return warnings


def _replay_warnings(setup: Setup) -> list[str]:
    """One series without the whole day keeps all readings of that day out of the verdict."""
    injections = setup.realised.injections
    metered = {name for name, home in setup.placed.items() if home.settings.meter}
    has_readings = any(i.forecast.is_recorded for i in injections if i.owner in metered)
    lacking = dict.fromkeys(i.owner for i in injections if i.forecast.actual is None)
    if not (has_readings and lacking):
        return []
    return [
        "The verdict ignores the readings of the study's day, as these homes have none for some "
        f"or all of it: {first_few(lacking)}."
    ]


def _home_warnings(homes: pd.DataFrame, confidence: float) -> list[str]:
    infeasible = homes[(homes["status"] == "inflexible") & (homes["note"] != "")]
    warnings = [
        f"'{name}' cannot keep its own limits and stays inflexible: {note}."
        for name, note in zip(infeasible["home"], infeasible["note"], strict=True)
    ]
    is_short = homes["own_limits_share"].drop(infeasible.index) < confidence
    if is_short.any():
        warnings.append(
            f"{is_short.sum()} of the homes keep their own limits in less than "
            f"{confidence:.0%} of fresh scenarios."
        )
    for how, names in homes[homes["status"] == "dropped_out"].groupby("note")["home"]:
        warnings.append(f"The plan works around homes that {how}: {first_few(names)}.")
    return warnings
