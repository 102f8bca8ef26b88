"""What counts as safe, and which solver decides."""

import copy

import numpy as np
import pandapower as pp
import pytest

import dsoflex
from dsoflex.grid.model.events import Outage
from dsoflex.grid.powerflow.feeder import ConnectionPoint
from dsoflex.grid.powerflow.pandapower_check import pandapower_check
from dsoflex.grid.powerflow.safety import assess_safety
from dsoflex.report.charts.feeder_values import FeederValues
from dsoflex.simulation import network_state
from dsoflex.simulation.network_state import NetworkState
from tests.support.feeders import FAR, STUB, column, feeder_on, village
from tests.support.studies import assert_replays, lane, lane_case

# On one phase at the far end of the village, which can take a little over 60 kW.
NEAR_COLLAPSE_KW = 60.0
COLLAPSE_KW = 160.0


def both_stages(feeder, p_kw):
    return [
        NetworkState.solved(feeder, p_kw, 0 * p_kw, by_pandapower=by_pandapower)
        for by_pandapower in (False, True)
    ]


def single_phase_load(steps):
    return feeder_on(village(), [ConnectionPoint(FAR, "a")], steps=steps, three_phase=True)


def test_each_way_to_be_unsafe_in_a_batch():
    points = [ConnectionPoint(FAR), ConnectionPoint(STUB)]
    feeder = feeder_on(village(), points, events=[Outage(line=9, start="01:00")])
    p_kw = np.array(
        [
            [[1, 0], [1, 0]],  # The bus that is cut off is never used.
            [[1, 1], [1, 1]],
            [[1, 1], [1, 0]],  # Its power happens to be zero during the outage.
            [[160, 0], [1, 0]],
            [[1, 0], [1e4, 0]],
        ],
        float,
    )
    safety = assess_safety(feeder, p_kw, feeder.solve(p_kw, 0.0))
    assert safety.safe.astype(int).tolist() == [[1, 1], [1, 0], [1, 0], [0, 1], [1, 0]]
    assert safety.within_limits.all(axis=1).tolist() == [True, True, True, False, False]
    assert safety.violated.any(axis=(1, 2)).tolist() == [False, False, False, True, False]
    for scenario_kw, safe in zip(p_kw, safety.safe, strict=True):
        kpis = NetworkState.solved(feeder, scenario_kw, 0 * scenario_kw).kpis()
        assert kpis["violated_steps"] == (~safe).sum()
        assert (kpis["violations"] == 0) == safe.all()


def test_a_result_of_pandapower_whose_powers_do_not_balance_is_no_solution():
    feeder = single_phase_load(steps=1)
    net = copy.deepcopy(feeder.net)
    pp.create_asymmetric_load(net, FAR, p_a_mw=COLLAPSE_KW / 1000)
    pp.runpp_3ph(net, numba=False)
    assert net.converged
    assert abs(net.res_line_3ph.at[3, "p_a_to_mw"]) != pytest.approx(COLLAPSE_KW / 1000, rel=0.1)
    p_kw = np.array([[COLLAPSE_KW]])
    assert not pandapower_check(feeder, p_kw, 0 * p_kw).converged.any()
    for state in both_stages(feeder, p_kw):
        assert state.violations["kind"].tolist() == ["not_converged"]


def test_both_stages_are_judged_alike_on_the_way_to_a_collapse():
    feeder = single_phase_load(steps=3)
    p_kw = np.array([[5.0], [NEAR_COLLAPSE_KW], [COLLAPSE_KW]])
    assert pandapower_check(feeder, p_kw, 0 * p_kw).converged.tolist() == [True, False, False]
    before, after = both_stages(feeder, p_kw)
    assert after.kpis() == pytest.approx(before.kpis())
    assert after.flow.converged.tolist() == [True, True, False]
    assert 0.5 < after.kpis()["min_vm_pu"] < 0.65


def test_a_step_that_pandapower_cannot_confirm_is_not_safe(monkeypatch):
    def failing_check(*arguments):
        flow = pandapower_check(*arguments)
        return flow._replace(converged=np.array([True, False]))

    monkeypatch.setattr(network_state, "pandapower_check", failing_check)
    _, after = both_stages(feeder_on(village()), np.ones((2, 5)))
    assert after.violations["kind"].tolist() == ["not_converged"]


def test_no_sensitivity_is_made_up_where_even_zero_power_has_no_solution():
    net = village()
    net.line.loc[3, "r_ohm_per_km"] = 1e5  # It cannot carry the 20 W of a finite difference.
    feeder = feeder_on(net, [ConnectionPoint(FAR)])
    constraints = np.array([column(feeder, "bus", FAR, "undervoltage")])
    assert feeder.sensitivity(np.ones(1), np.zeros(1), 0, constraints).tolist() == [[0.0]]


def test_the_extremes_leave_out_the_unchecked_upstream_bus(tmp_path):
    net = lane()
    net.ext_grid["vm_pu"] = 1.12
    net.trafo["vn_hv_kv"] = 22.0
    results = dsoflex.run(lane_case(limits={}, homes={}), net=net, out=tmp_path)
    assert results.violations.empty
    assert results.summary["after"]["max_vm_pu"] == pytest.approx(1.12 * 20 / 22, abs=1e-3)
    assert results.day.query("quantity == 'max_vm_pu'")[["expected", "high"]].max().max() < 1.03
    assert FeederValues(results).checked_vm_pu.max() < 1.03
    assert_replays(tmp_path, results.summary)


def test_a_three_phase_study_keeps_its_zero_sequence_data_when_read_back(tmp_path):
    case = lane_case(homes={}, grid={"three_phase": True})
    case["horizon"]["steps"] = 1
    results = dsoflex.run(case, net=lane(), out=tmp_path)
    network = dsoflex.read_results(tmp_path).network
    assert network.trafo["vk0_percent"].equals(results.network.trafo["vk0_percent"])
