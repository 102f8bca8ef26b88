"""The stages of a study, from its set-up to its results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dsoflex.core.threads import StageTimer, Threads, single_threaded_blas
from dsoflex.exchange.messages import Hems
from dsoflex.grid.powerflow.pandapower_check import network_changes
from dsoflex.results.folder import Results
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import Day, study_day
from dsoflex.study.coordination.envelopes import day_envelopes
from dsoflex.study.evaluation import tables
from dsoflex.study.evaluation.curtailment import remedial_actions
from dsoflex.study.evaluation.out_of_sample import validate
from dsoflex.study.evaluation.power_flows import solve_power_flows
from dsoflex.study.evaluation.stated_point import stated_point
from dsoflex.study.evaluation.summary import Evaluation, summarise
from dsoflex.study.inputs.sampling import Batch
from dsoflex.study.inputs.setup import Setup
from dsoflex.study.reference.comparison import Comparison, compare_methods, require_simulated_homes

_AUDIT_SCENARIOS = 100


def run_study(
    setup: Setup,
    threads: Threads,
    *,
    hems: Mapping[str, Hems] | None = None,
    compare: bool = False,
    timer: StageTimer | None = None,
) -> Results:
    """Plans the day, evaluates the plan and, if asked, compares it. It writes no results."""
    timer = timer or StageTimer()
    if compare:
        require_simulated_homes(setup, hems or {})
    with single_threaded_blas():
        day = study_day(setup, threads, hems=hems, timer=timer)
        evaluation = _evaluate(day, threads, timer)
        comparison = None
        if compare:
            with timer.stage("comparison"):
                comparison = compare_methods(day, evaluation.envelopes, threads)
        return _results(day, evaluation, comparison, timer)


def _evaluate(day: Day, threads: Threads, timer: StageTimer) -> Evaluation:
    with timer.stage("pandapower check"):
        threads.progress("Check in pandapower", 0, 1)
        check = threads.beside(lambda: (solve_power_flows(day), stated_point(day.setup)))
    with timer.stage("fresh scenarios"):
        stages = day.dispatch.by_stage().items()
        controls = {stage: Control.by_dispatch(day.setup, dispatch) for stage, dispatch in stages}
        validations = validate(day.setup, controls, threads)
    with timer.stage("pandapower check"):
        flows, stated = check.result()
        threads.progress("Check in pandapower", 1, 1)
    with timer.stage("relief"):
        remedies = remedial_actions(day)
    with timer.stage("envelopes"):
        envelopes = day_envelopes(day)
    return Evaluation(flows, validations, remedies, stated, envelopes)


def _results(
    day: Day, evaluation: Evaluation, comparison: Comparison | None, timer: StageTimer
) -> Results:
    setup = day.setup
    states = evaluation.flows.expected.items()
    validations = evaluation.validations
    homes = tables.homes(day, validations["after"])
    day_extremes = {s: tables.day_extremes(state, validations[s]) for s, state in states}
    return Results(
        summary=summarise(day, evaluation, homes) | (comparison.kpis() if comparison else {}),
        schedules=tables.schedules(day),
        violations=tables.by_stage({stage: state.violations for stage, state in states}),
        injections=tables.by_stage({stage: state.injection_table() for stage, state in states}),
        network_changes=network_changes(setup.realised.feeder),
        states=tables.by_stage({stage: state.value_table() for stage, state in states}),
        day=tables.by_stage(day_extremes),
        homes=homes,
        meters=tables.meters(day),
        envelopes=tables.envelopes(day, evaluation.envelopes),
        devices=tables.devices(day),
        relief=tables.by_stage({s: remedy.table() for s, remedy in evaluation.remedies.items()}),
        rounds=day.plan.record.table(),
        refusals=tables.refusals(day),
        timings=pd.DataFrame(timer.seconds.items(), columns=["stage", "seconds"]).round(2),
        comparison=comparison.table() if comparison else pd.DataFrame(),
        network=setup.grid.net,
        case=setup.case.model_dump(mode="json", exclude_none=True),
        offers=day.offers,
        messages=day.plan.record.messages,
        base_scenarios_kw=_base_scenarios_kw(setup),
    )


def _base_scenarios_kw(setup: Setup) -> np.ndarray:
    """[home, scenario, step], for a later audit."""
    by_owner_kw = setup.planning.sample("audit", Batch(0, _AUDIT_SCENARIOS)).by_owner_kw
    shape = (len(setup.homes), _AUDIT_SCENARIOS, len(setup.case.horizon))
    return np.array([by_owner_kw[name] for name in setup.homes], np.float16).reshape(shape)
