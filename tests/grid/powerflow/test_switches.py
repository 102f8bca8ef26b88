"""The ratings of switches and fuses."""

import copy

import numpy as np
import pandapower as pp
import pytest

import dsoflex
from dsoflex.grid.io.reading import read_grid
from dsoflex.grid.model.events import Outage, Switching
from dsoflex.grid.powerflow.feeder import ConnectionPoint
from dsoflex.report import figures
from dsoflex.simulation.network_state import NetworkState
from tests.support.feeders import (
    FAR,
    MV,
    POINTS,
    SIDE,
    STATION,
    STUB,
    add_source,
    assert_agrees_with_pandapower,
    column,
    feeder_on,
    random_kw,
    village,
)
from tests.support.grid_nets import notices, refusal, street
from tests.support.studies import assert_replays, lane, lane_case

both_models = pytest.mark.parametrize("three_phase", [False, True], ids=["balanced", "three-phase"])


def fused_village():
    """The village with a rated switch of every kind. Switch 0 is its open tie."""
    net = village()
    net.switch["in_ka"] = 0.05
    ideal, resistive = pp.create_buses(net, 2, 0.4)
    pp.create_switch(net, STATION, 4, "l", in_ka=0.063, index=20)
    pp.create_switch(net, SIDE, 9, "l", in_ka=0.035, index=8)
    pp.create_switch(net, MV, 0, "t", in_ka=0.01, index=21)
    pp.create_switch(net, STATION, 0, "t", in_ka=0.4, index=22)
    pp.create_switch(net, FAR, ideal, "b", in_ka=0.025, index=23)
    pp.create_switch(net, STUB, resistive, "b", in_ka=0.025, z_ohm=0.01, index=24)
    pp.create_switch(net, STATION, 7, "l", index=25)
    return net, [*POINTS, ConnectionPoint(ideal, "a"), ConnectionPoint(resistive, "c")]


def test_loadings_are_those_of_res_switch():
    feeder = feeder_on(*fused_village(), steps=1)
    p_kw = random_kw(feeder)
    net = copy.deepcopy(feeder.net)
    pp.create_loads(net, [point.bus for point in feeder.points], p_kw[0] / 1000)
    pp.runpp(net, numba=False)
    of_switches = feeder.constraints["element"] == "switch"
    rated = feeder.constraints.loc[of_switches, "index"].tolist()
    assert sorted(rated) == [8, 20, 21, 22, 23, 24]
    expected = net.res_switch.loc[rated, "loading_percent"]
    np.testing.assert_allclose(feeder.solve(p_kw, 0.0).values[0, of_switches], expected, 1e-5)


@both_models
def test_both_solvers_agree_while_switches_open_and_close(three_phase):
    events = [
        Switching(switch=0, closed=True, start="01:00", end="02:00"),
        Switching(switch=23, closed=False, start="02:00", end="03:00"),
        Outage(line=9, start="03:00"),
    ]
    feeder = feeder_on(*fused_village(), steps=5, events=events, three_phase=three_phase)
    flow = assert_agrees_with_pandapower(feeder, random_kw(feeder))
    tie = column(feeder, "switch", 0, "overload", "a" if three_phase else "")
    assert np.isfinite(flow.values[:, tie]).tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("by_pandapower", [False, True])
@pytest.mark.parametrize(("three_phase", "amperes"), [(False, 14.434), (True, 43.301)])
def test_a_switch_and_its_unrated_twin_share_the_current(three_phase, amperes, by_pandapower):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    add_source(net, 0, 1.0)
    pp.create_switch(net, 0, 1, "b", in_ka=0.01, name="coupler")
    pp.create_switch(net, 1, 0, "b")
    feeder = feeder_on(net, [ConnectionPoint(1, "b")], steps=1, three_phase=three_phase)
    p_kw = np.array([[20.0]])
    state = NetworkState.solved(feeder, p_kw, 0 * p_kw, by_pandapower=by_pandapower)
    (violation,) = state.violations.to_dict("records")
    assert (violation["element"], violation["name"]) == ("switch 0", "coupler")
    assert violation["phase"] == ("b" if three_phase else "")
    assert violation["value"] == pytest.approx(10 * amperes, rel=1e-3)
    assert state.kpis()["max_loading_percent"] == violation["value"]


def test_screening_keeps_every_switch():
    feeder = feeder_on(*fused_village())
    (screened,) = feeder.subnetworks()
    assert (screened.constraints["element"] == "switch").sum() == 6


def test_doubtful_ratings_are_reported():
    net = street()
    for in_ka in (0, -1, np.inf, 250):
        pp.create_switch(net, 1, 0, "l", in_ka=in_ka)
    grid = read_grid(net)
    assert grid.net.switch["in_ka"].isna().tolist() == [True, True, True, False]
    assert "read as no rating" in notices(grid)
    assert "look like amperes" in notices(grid)
    net.switch.loc[3, ["et", "bus"]] = ["t", 3]
    assert "is at neither end of its trafo" in refusal(net)


def test_a_plan_relieves_an_overloaded_fuse(tmp_path):
    net = lane()
    busbar = pp.create_bus(net, 0.4)
    net.trafo["lv_bus"] = busbar
    pp.create_switch(net, busbar, 1, "b", in_ka=0.025, name="main fuse")
    pp.create_switch(net, 1, 0, "l", in_ka=0.1)
    results = dsoflex.run(lane_case(limits={}), net=net, out=tmp_path)
    assert results.violations[["stage", "element", "kind", "name"]].to_numpy().tolist() == [
        ["before", "switch 0", "overload", "main fuse"]
    ]
    assert_replays(tmp_path, results.summary, 1e-5)
    assert "switch_loading_percent" in set(results.day["quantity"])
    assert "Most loaded switch or fuse" in figures.loading(results).to_json()
    assert "Switch or fuse" in (tmp_path / "report.html").read_text()
