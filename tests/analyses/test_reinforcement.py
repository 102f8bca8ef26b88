"""Reinforcement, against plain pandapower and an exhaustive search."""

import copy
from functools import cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
import pandapower as pp
import pytest

from dsoflex.analyses.reinforcement.loading import NodalInjections
from dsoflex.analyses.reinforcement.measures import (
    Catalogue,
    Measure,
    is_consistent,
    plan_of,
    without,
)
from dsoflex.analyses.reinforcement.planning import plan_reinforcement
from dsoflex.case.appraisal_settings import AppraisalSettings, Prices
from dsoflex.core.horizon import Horizon
from dsoflex.grid.io.reading import read_grid
from dsoflex.grid.model.events import SubstationCap, build_timeline
from dsoflex.grid.model.limits import Limits
from dsoflex.grid.powerflow.feeder import Feeder

BUSES = [2, 3, 4, 5]
PRICES = Prices()
USUAL = Limits()
SMALL_CATALOGUE = AppraisalSettings(
    cables=[
        {"name": "150", "r_ohm_per_km": 0.206, "max_i_ka": 0.275, "price_per_km": 50_000},
        {"name": "240", "r_ohm_per_km": 0.125, "max_i_ka": 0.364},
    ],
    transformers=[{"name": "400", "sn_kva": 400}],
)


@cache
def fork(three_phase=False):
    """A 250 kVA transformer with two outlets: three lines in a row, and one alone."""
    net = pp.create_empty_network()
    mv, busbar, *buses = [pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4, 0.4, 0.4)]
    pp.create_ext_grid(net, mv, vm_pu=1.02)
    pp.create_transformer(net, mv, busbar, "0.25 MVA 20/0.4 kV")
    for ends, km in zip(
        [*pairwise([busbar, *buses[:3]]), (busbar, buses[3])], (0.12, 0.2, 0.15, 0.1), strict=True
    ):
        pp.create_line(net, *ends, km, "NAYY 4x50 SE")
    return read_grid(net, three_phase=three_phase).net


def loading(p_kw, limits=USUAL, events=(), three_phase=False):
    p_kw = np.array(p_kw, float)
    net = fork(three_phase)
    horizon = Horizon(start="2016-01-01", timezone="UTC", step_minutes=15, steps=len(p_kw))
    timeline = build_timeline(net, horizon, events)
    points = [(bus, "a" if three_phase and bus == 4 else "abc") for bus in BUSES]
    return NodalInjections(
        Feeder(net, points, timeline, limits, three_phase=three_phase), timeline, p_kw, 0 * p_kw
    )


def holds_in_pandapower(net, p_kw, limits=USUAL):
    for step_kw in p_kw:
        solved = copy.deepcopy(net)
        pp.create_loads(solved, BUSES, p_mw=np.array(step_kw) / 1000)
        try:
            pp.runpp(solved, run_control=True, numba=False)
        except pp.LoadflowNotConverged:
            return False
        loadings = [
            *solved.res_line["loading_percent"].dropna(),
            *solved.res_trafo["loading_percent"],
        ]
        if (
            max(loadings) > 100
            or not solved.res_bus["vm_pu"][1:].between(limits.min_vm_pu, limits.max_vm_pu).all()
        ):
            return False
    return True


def cost(catalogue, plan):
    return sum(catalogue.cost(measure, PRICES) for measure in plan)


CONGESTED = {
    "voltage": [[-10, -20, -45, -20], [5, 5, 5, 5]],
    "both ways": [[-20, -30, -40, -30], [30, 30, 35, 40]],
    "transformer and line": [[-60, -30, -10, -170], [5, 5, 5, 5]],
}


@pytest.mark.parametrize("name", CONGESTED)
def test_the_search_equals_an_exhaustive_one_and_every_measure_is_needed(name):
    power = loading(CONGESTED[name])
    catalogue = Catalogue(fork(), SMALL_CATALOGUE)
    found = plan_reinforcement(catalogue, PRICES, [power], 300, seed=1)
    (plan,) = found.by_stage
    assert plan and not found.remaining and cost(catalogue, plan) <= cost(catalogue, found.by_rule)
    assert holds_in_pandapower(catalogue.built(found.by_rule).net, CONGESTED[name])
    assert holds_in_pandapower(catalogue.built(plan).net, CONGESTED[name])
    for measure in plan:
        assert not holds_in_pandapower(catalogue.built(without(plan, measure)).net, CONGESTED[name])

    possible = [
        *catalogue.for_trafo(0),
        *(m for line in range(4) for m in catalogue.for_line(line)),
    ]
    most = int(cost(catalogue, plan) / min(cost(catalogue, [measure]) for measure in possible))
    cheaper = [
        plan_of(measures)
        for count in range(most + 1)
        for measures in combinations_with_replacement(possible, count)
        if cost(catalogue, measures) < cost(catalogue, plan) - 0.01 and is_consistent(measures)
    ]
    assert len(cheaper) > 5
    assert all(power.findings(catalogue.built(other).net).breaches for other in cheaper)


def test_the_rule_doubles_what_is_overloaded_and_cuts_at_two_thirds():
    catalogue = Catalogue(fork(), AppraisalSettings())
    overloaded = plan_reinforcement(catalogue, PRICES, [loading([[80, 0, 0, 190]])], 0, 1)
    assert overloaded.by_rule == (
        Measure("parallel_cable", 3, "NAYY 4x150"),
        Measure("parallel_transformer", 0, "630 kVA"),
    )
    # Two thirds of 470 m is 313 m, and the second line ends at 320 m.
    too_high = plan_reinforcement(catalogue, PRICES, [loading([[0, 0, -55, 0]])], 0, 1)
    assert too_high.by_rule == (Measure("split", 1, "NAYY 4x150"),)
    assert cost(catalogue, too_high.by_rule) == pytest.approx(0.32 * 60_000)


def test_a_busbar_that_is_too_high_gets_a_regulated_transformer_that_pandapower_runs(tmp_path):
    limits = Limits(max_vm_pu=1.018)
    p_kw = [[-3, -3, -3, -3], [10, 10, 10, 10]]
    catalogue = Catalogue(fork(), AppraisalSettings())
    (plan,) = plan_reinforcement(catalogue, PRICES, [loading(p_kw, limits)], 50, 1).by_stage
    assert plan == (Measure("regulated_transformer", 0, "250 kVA"),)
    pp.to_json(catalogue.built(plan).net, str(tmp_path / "net.json"))
    assert holds_in_pandapower(pp.from_json(str(tmp_path / "net.json")), p_kw, limits)
    assert fork().controller.empty and fork().trafo.at[0, "tap_max"] == 2


def test_each_measure_is_built_in_the_first_stage_that_needs_it_and_every_step_is_confirmed():
    quiet = [[5, 5, 5, 5]] * 40
    # The step that breaks the far end has neither the highest nor the lowest total.
    last = [*quiet, [60, 0, 0, 200], [0, 0, -55, 60], [-10, 0, 0, -20]]
    stages = [loading(quiet), loading([*quiet, [0, 0, 0, 150]]), loading(last)]
    catalogue = Catalogue(fork(), AppraisalSettings())
    found = plan_reinforcement(catalogue, PRICES, stages, 100, 1)
    assert found.by_stage[0] == ()
    assert [(measure.table, measure.row) for measure in found.by_stage[1]] == [("line", 3)]
    assert set(found.by_stage[1]) < set(found.by_stage[2])
    assert holds_in_pandapower(catalogue.built(found.by_stage[2]).net, last[-4:])


def test_what_no_measure_can_clear_is_named_and_the_rest_is_cleared():
    power = loading([[0, 0, 0, 150]], events=[SubstationCap(import_kw=100)])
    found = plan_reinforcement(Catalogue(fork(), AppraisalSettings()), PRICES, [power], 40, 1)
    assert [(breach.element, breach.kind) for breach in found.remaining] == [("ext_grid", "import")]
    assert [(measure.table, measure.row) for measure in found.by_stage[0]] == [("line", 3)]
    empty = Catalogue(fork(), AppraisalSettings(cables=[], transformers=[]))
    found = plan_reinforcement(empty, PRICES, [power], 40, 1)
    assert found.by_stage == [()] and len(found.remaining) == 2


@pytest.mark.parametrize(
    ("p_kw", "three_phase"), [([0, 0, 200, 0], False), ([0, 0, -14, 270], True)]
)
def test_a_collapse_and_three_phases_are_cleared(p_kw, three_phase):
    power = loading([p_kw], three_phase=three_phase)
    catalogue = Catalogue(fork(three_phase), AppraisalSettings())
    kinds = {breach.kind for breach in power.findings(catalogue.net).breaches}
    assert ("overvoltage" if three_phase else "not_converged") in kinds
    found = plan_reinforcement(catalogue, PRICES, [power], 40, 1)
    assert not found.remaining
    net = copy.deepcopy(catalogue.built(found.by_stage[0]).net)
    if three_phase:
        pp.create_asymmetric_load(net, 4, p_a_mw=-0.014)
        pp.create_load(net, 5, 0.27)
        pp.runpp_3ph(net, numba=False)
        assert net.res_bus_3ph["vm_a_pu"].max() <= 1.1
        assert (
            max(
                net.res_line_3ph["loading_percent"].max(),
                net.res_trafo_3ph["loading_percent"].max(),
            )
            <= 100
        )
    else:
        assert holds_in_pandapower(net, [p_kw])
