"""Envelopes against plain pandapower, and the homes that follow them against a plain simulation."""

from functools import cache
from itertools import product

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsoflex
from dsoflex.dso.envelopes.allocation import filled_evenly
from dsoflex.simulation.strategies.rules import pooled_limit_kw
from tests.support.studies import by_home, lane, lane_case, run_lane

AS_EXPECTED = {"method.confidence": 0}


@cache
def lane_results(sharing="equal", kwp=10.5):
    changes = AS_EXPECTED | {"envelopes.sharing": sharing, "homes.all.pv.kwp": kwp}
    return run_lane(changes=changes)


def excess(net, results, meters_kw, step):
    """Of the lane's worst limit, in 0.001 pu or %, with the houses at these powers."""
    after = results.injections.query("stage == 'after'")
    net.load["p_mw"] = np.asarray(meters_kw) / 1000
    net.load["q_mvar"] = after[after["time"] == step]["q_kvar"].to_numpy() / 1000
    pp.runpp(net, numba=False)
    vm_pu = net.res_bus["vm_pu"][1:]
    loading = max(net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max())
    return max(1000 * (vm_pu.max() - 1.04), 1000 * (0.9 - vm_pu.min()), loading - 100)


def limits(results):
    return by_home(results.envelopes, "import_kw"), by_home(results.envelopes, "export_kw")


@pytest.mark.parametrize("sharing", ["equal", "rating", "total"])
def test_envelopes_hold_the_plan_and_the_limits_and_are_tight(sharing):
    results, net = lane_results(sharing), lane()
    import_kw, export_kw = limits(results)
    confirmed_kw = by_home(results.meters, "confirmed_meter_kw")
    assert results.summary["steps_without_safe_envelope"] == []
    assert ((confirmed_kw <= import_kw + 1e-5) & (-confirmed_kw <= export_kw + 1e-5)).all(axis=None)
    for step in import_kw.index[::3]:
        for limit_kw in (import_kw.loc[step], -export_kw.loc[step]):
            assert (
                excess(net, results, limit_kw, step)
                <= 0
                < excess(net, results, 1.1 * limit_kw, step)
            )


def test_the_greatest_total_is_greater_and_equal_shares_are_equal():
    equal, total = (limits(lane_results(sharing))[1] for sharing in ("equal", "total"))
    assert (total.sum(axis=1) >= equal.sum(axis=1) - 0.05).all()
    assert total.to_numpy().sum() > 1.1 * equal.to_numpy().sum()
    confirmed_kw = by_home(lane_results().meters, "confirmed_meter_kw")
    at_dusk_kw = equal.iloc[-1] - (-confirmed_kw.iloc[-1]).clip(0)
    assert np.ptp(at_dusk_kw) < 1e-4 < at_dusk_kw.min()


def test_where_the_plan_is_not_safe_the_envelope_still_is():
    results, net = lane_results(kwp=21), lane()
    _, export_kw = limits(results)
    assert results.summary["status"] == "violations_remain"
    assert results.summary["steps_without_safe_envelope"] == []
    assert all(-0.5 < excess(net, results, -kw, step) <= 0 for step, kw in export_kw.iterrows())


def test_steps_in_which_no_envelope_is_safe_are_named():
    plant = {"kind": "add", "bus": 5, "load_kw": -60, "start": "12:00", "end": "14:00"}
    summary = run_lane(lane_case(events=[plant]), changes=AS_EXPECTED).summary
    assert summary["steps_without_safe_envelope"] == ["2016-08-25T12:00:00+02:00"]
    assert any("No envelope" in warning and "12:00" in warning for warning in summary["warnings"])


def test_in_three_phases_some_homes_may_export_while_others_import(tmp_path):
    phases = dict(zip(lane().load["name"], "abca", strict=True))
    case = lane_case(overrides={name: {"phase": phase} for name, phase in phases.items()})
    changes = AS_EXPECTED | {"grid.three_phase": True, "homes.all.pv.kwp": 3, "horizon.steps": 2}
    results = dsoflex.run(case, net=lane(), changes=changes, out=tmp_path)
    import_kw, export_kw = (table.iloc[-1].to_numpy() for table in limits(results))
    net = pp.from_json(str(tmp_path / "network.json"))
    after = results.injections.query("stage == 'after' and time == time.max()")
    for bus in range(2, 6):
        pp.create_asymmetric_load(net, bus)

    def worst_excess(factor):
        excesses = []
        for imports in product([True, False], repeat=4):
            meters_kw = factor * np.where(imports, import_kw, -export_kw)
            for row, (phase, kw) in enumerate(zip("abca", meters_kw, strict=True)):
                kvar = after.query(f"bus == {row + 2} and phase == '{phase}'")["q_kvar"].sum()
                net.asymmetric_load.loc[row, [f"p_{phase}_mw", f"q_{phase}_mvar"]] = (
                    kw / 1e3,
                    kvar / 1e3,
                )
            pp.runpp_3ph(net, numba=False)
            buses = net.res_bus_3ph[1:]
            vm_pu = buses[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
            excesses += [
                vm_pu.max() - 1.04,
                0.9 - vm_pu.min(),
                buses["unbalance_percent"].max() - 2,
            ]
        return max(excesses)

    assert worst_excess(1.0) <= 0 < worst_excess(1.1)


def test_margins_for_a_neighbours_pv_give_the_confidence():
    case = lane_case()
    case["homes"]["all"]["loads"] = [0, 1, 2]
    case["events"] = [{"kind": "add", "bus": 5, "pv_kwp": 6}]
    results = run_lane(case, compare=True)
    row = results.comparison.set_index("method").loc["envelopes"]
    certain = run_lane(case, changes=AS_EXPECTED)
    assert row["safe_scenario_share"] >= 0.9
    assert limits(results)[1].iloc[3].sum() < limits(certain)[1].iloc[3].sum()


def test_following_envelopes_curtails_less_than_no_control_and_is_safer(small):
    rows = small.comparison.set_index("method")
    followed, uncontrolled = rows.loc["envelopes"], rows.loc["no control"]
    assert followed["safe_scenario_share"] >= 0.9 > uncontrolled["safe_scenario_share"]
    assert followed["mean_curtailment_kwh"] < uncontrolled["mean_curtailment_kwh"]
    assert uncontrolled["mean_bill_change"] == 0 != followed["mean_bill_change"]
    plan = rows.loc[small.summary["method"]]
    assert plan["safe_scenario_share"] == small.summary["safe_scenario_share"]


@given(st.integers(0, 10**6))
def test_every_width_stops_at_a_limit_that_it_harms(seed):
    rng = np.random.default_rng(seed)
    harm = rng.uniform(0, 1, (5, 6)) * (rng.random((5, 6)) < 0.5)
    slack, most = rng.uniform(0, 9, 5), rng.uniform(1, 9, 6)
    widths = filled_evenly(harm, slack, np.zeros(6), np.ones(6), most)
    left = slack - harm @ widths
    assert left.min() > -1e-9
    is_stopped = (harm[left < 1e-9] > 0).any(axis=0)
    assert (is_stopped | np.isclose(widths, most)).all()


@pytest.mark.parametrize(
    ("devices", "kw"), [(1, 4.2), (2, 7.56), (3, 10.5), (9, 19.32), (10, 21.21)]
)
def test_the_pooled_limit_is_the_german_rules(devices, kw):
    assert pooled_limit_kw(devices, 4.2) == pytest.approx(kw)
