"""Regulated transformers, against pandapower's own controllers."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import dsoflex
from dsoflex.core.horizon import Horizon
from dsoflex.grid.io.reading import read_grid
from dsoflex.grid.model.events import build_timeline
from dsoflex.grid.model.limits import Limits
from dsoflex.grid.powerflow.feeder import Feeder
from dsoflex.grid.powerflow.pandapower_check import pandapower_check
from dsoflex.study.inputs.setup import set_up
from tests.support.grid_nets import saved
from tests.support.studies import lane, lane_case, run_lane

BUSES = [2, 3, 4, 5]
HORIZON = Horizon(start="2016-08-25", timezone="UTC", step_minutes=120)
CONTROLLERS = {
    "band": lambda net: DiscreteTapControl(net, 0, 0.985, 1.015),
    "set point": lambda net: DiscreteTapControl.from_tap_step_percent(net, [0], 0.98),
    "stepless": lambda net: ContinuousTapControl(net, 0, 0.99, tol=1e-6),
    "at its last tap": lambda net: DiscreteTapControl(net, 0, 0.92, 0.95),
}


def controlled(kind, tap_side="hv"):
    net = lane()
    net.trafo["tap_side"] = tap_side
    net.trafo["vk_percent"] = 12.0
    CONTROLLERS[kind](net)
    return net


def feeder_of(source, **options):
    net = read_grid(source, **options).net
    points = [(bus, "abc") for bus in BUSES]
    return Feeder(net, points, build_timeline(net, HORIZON), Limits(), **options)


def by_run_control(net, p_kw, q_kvar):
    net = copy.deepcopy(net)
    net.load["p_mw"], net.load["q_mvar"] = p_kw / 1000, q_kvar / 1000
    pp.runpp(net, run_control=True, numba=False)
    return net.res_bus["vm_pu"].to_numpy(), net.trafo.at[0, "tap_pos"]


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_voltages_and_taps_are_those_of_run_control(kind, tap_side, tmp_path):
    net = controlled(kind, tap_side)
    pp.to_json(net, str(tmp_path / "net.json"))
    feeder = feeder_of(tmp_path / "net.json")
    p_kw = np.linspace(-20, 20, 12)[:, None] * np.ones(4)
    flow = feeder.solve(p_kw, p_kw)
    vm_pu, taps = zip(*(by_run_control(net, kw, kw) for kw in p_kw), strict=True)
    assert flow.values[:, :6] == pytest.approx(np.array(vm_pu), abs=3e-5)
    assert flow.taps[:, 0] == pytest.approx(taps, abs=2e-3)
    assert len(set(taps)) > 1
    checked = pandapower_check(feeder, p_kw, flow.q_kvar, flow.taps)
    assert checked.values[:, :6] == pytest.approx(np.array(vm_pu), abs=3e-5)
    (part,) = feeder.subnetworks()
    assert np.array_equal(part.solve(p_kw, p_kw).taps, flow.taps)


def test_a_workbook_a_net_in_memory_and_three_phases_give_the_same_taps(tmp_path):
    net = controlled("band")
    saved(net, tmp_path / "net.xlsx")
    p_kw = np.linspace(-20, 20, 12)[:, None] * np.ones(4)
    feeders = [feeder_of(net), feeder_of(tmp_path / "net.xlsx"), feeder_of(net, three_phase=True)]
    in_memory, *others = (feeder.solve(p_kw, p_kw).taps for feeder in feeders)
    assert np.ptp(in_memory) > 1 and all(np.array_equal(in_memory, taps) for taps in others)


def test_a_regulator_that_hunts_gives_no_solution():
    net = lane()
    DiscreteTapControl(net, 0, 1.005, 1.006)
    assert not feeder_of(net).solve(np.zeros((12, 4)), 0.0).converged.any()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"side": "hv"}, "low-voltage side"),
        ({"element_index": 7}, "grid lacks"),
        ({"vm_lower_pu": "low"}, "vm_lower_pu should be a number"),
        ({"vm_lower_pu": 1.1}, "below vm_upper_pu"),
    ],
)
def test_a_controller_that_cannot_be_run_is_refused(change, said):
    net = controlled("band")
    vars(net.controller.at[0, "object"]).update(change)
    with pytest.raises(dsoflex.InputError, match=said):
        read_grid(net)


def test_each_remedy_lowers_the_voltage_in_a_run():
    before_pu = run_lane().summary["before"]["max_vm_pu"]
    for remedies, least_pu in (({"tap_position": 1}, 0.02), ({"q_u": True}, 0.002)):
        summary = run_lane(lane_case(remedies=remedies)).summary
        assert summary["before"]["max_vm_pu"] < before_pu - least_pu
    with pytest.raises(dsoflex.InputError, match=r"remedies.tap_position: 9 is outside"):
        run_lane(lane_case(remedies={"tap_position": 9}))


def test_a_study_with_a_regulator_replays_and_its_envelopes_hold_between_their_corners(tmp_path):
    case = lane_case(remedies={"regulator": {}}, limits={"min_vm_pu": 0.96, "max_vm_pu": 1.025})
    # The busbar then lies at the edge of its band, so the tap moves with the homes' power.
    events = [{"kind": "slack_voltage", "vm_pu": 1.015}]
    results = run_lane(case | {"events": events}, out=tmp_path)
    net = pp.from_json(str(tmp_path / "network.json"))
    net.ext_grid["vm_pu"] = 1.015
    pp.create_loads(net, BUSES, p_mw=0.0)
    after = pd.read_csv(tmp_path / "injections.csv").query("stage == 'after'")
    steps = [
        (step["p_kw"].to_numpy(), step["q_kvar"].to_numpy()) for _, step in after.groupby("time")
    ]
    highest_pu = max(by_run_control(net, *step)[0][1:].max() for step in steps)
    assert highest_pu == pytest.approx(results.summary["after"]["max_vm_pu"], abs=1e-6)

    assert results.summary["steps_without_safe_envelope"] == []
    limits = results.envelopes.groupby("time").get_group(results.envelopes["time"].iloc[12])
    taps = set()
    for share in np.linspace(0, 1, 15):
        p_kw = share * limits["import_kw"] - (1 - share) * limits["export_kw"]
        vm_pu, tap = by_run_control(net, p_kw.to_numpy(), steps[3][1])
        taps.add(tap)
        assert vm_pu[1:].min() >= 0.96 and vm_pu[1:].max() <= 1.025
    assert len(taps) > 1


def one_after_the_other(net, p_kw, q_kvar):
    """pandapower's controller leaves the tap in the net, so that the next step starts there."""
    net = copy.deepcopy(net)
    for step_kw, step_kvar in zip(p_kw, q_kvar, strict=True):
        net.load["p_mw"], net.load["q_mvar"] = step_kw / 1000, step_kvar / 1000
        pp.runpp(net, run_control=True, numba=False)
        yield net.res_bus["vm_pu"].to_numpy(), net.trafo.at[0, "tap_pos"]


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_in_sequence_a_regulator_keeps_its_tap_as_pandapowers_does(seed):
    net = controlled("band")
    feeder = feeder_of(net)
    p_kw = np.random.default_rng(seed).uniform(-20, 20, (3, 12, 1)) * np.ones(4)
    flow = feeder.solve_in_sequence(p_kw, p_kw)
    for scenario, kw in enumerate(p_kw):
        vm_pu, taps = zip(*one_after_the_other(net, kw, kw), strict=True)
        assert flow.taps[scenario, :, 0].tolist() == list(taps)
        assert flow.values[scenario, :, :6] == pytest.approx(np.array(vm_pu), abs=3e-5)


def test_a_tap_event_moves_a_regulator_that_would_have_stayed():
    net = lane()
    DiscreteTapControl(net, 0, 0.9, 1.1)
    horizon = {"start": "2016-08-25", "timezone": "UTC", "step_minutes": 120}
    events = [{"kind": "tap", "position": 1, "start": "04:00", "end": "08:00"}]
    feeder = set_up(lane_case(horizon=horizon, events=events), net=net).planning.feeder
    taps = feeder.solve_in_sequence(np.zeros((12, 4)), 0.0).taps
    assert taps[:, 0].tolist() == [0, 0, 1, 1, *[0] * 8]


def test_a_year_carries_the_tap_through_its_spans_under_every_kind_of_strategy(tmp_path):
    """After one high supply voltage, the regulator never has a reason to move back."""
    net = lane()
    DiscreteTapControl(net, 0, 0.98, 1.03)
    pp.to_json(net, str(tmp_path / "net.json"))
    surge = {"kind": "slack_voltage", "vm_pu": 1.04, "start": "2016-01-02T10:00", "end": "12:00"}
    case = lane_case(grid={"source": str(tmp_path / "net.json")}, homes={}, events=[surge])
    changes = {"year.strategies": ["dimming"]}
    results = dsoflex.year(case, first="2016-01-01", last="2016-01-31", changes=changes)
    for _, days in results.days.groupby("strategy"):
        assert days["max_vm_pu"].iloc[0] > 1.015 and (days["max_vm_pu"].iloc[2:] < 1).all()
    assert all(of["pandapower_agrees"] for of in results.summary["strategies"].values())
