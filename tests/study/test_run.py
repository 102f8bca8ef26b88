"""The whole chain, checked against pandapower and a plain simulation of the homes."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import binomtest

import dsoflex
from dsoflex.results.store import table_names
from dsoflex.study.inputs.sampling import Batch, sample_injections
from dsoflex.study.inputs.setup import set_up
from tests.support import plain_home
from tests.support.studies import BATTERY, assert_replays, by_home, lane, lane_case, run_lane


def test_a_congested_feeder_becomes_safe(small):
    summary = small.summary
    assert summary["status"] == "safe"
    assert summary["before"]["max_vm_pu"] > summary["limits"]["max_vm_pu"]
    assert summary["after"]["max_vm_pu"] <= summary["limits"]["max_vm_pu"]
    assert set(small.violations["stage"]) == {"before"}
    assert summary["before"]["curtailment_kwh"] > 0 == summary["after"]["curtailment_kwh"]
    assert 1 <= summary["rounds"] <= 5


def test_plain_pandapower_replays_the_summary(small, small_folder):
    assert_replays(small_folder, small.summary)


def test_the_plan_holds_only_what_each_home_accepted_last(small):
    requests = {m.id: m for m in small.messages if m.type == "request"}
    agreed = {name: offer.default_kw for name, offer in small.offers.items()}
    for message in small.messages:
        if message.type == "response" and message.status == "accepted":
            wanted_kw = requests[message.request_id].trajectory_kw
            agreed[message.home] = agreed[message.home] if wanted_kw is None else wanted_kw
    for name, confirmed_kw in by_home(small.schedules, "confirmed_kw").items():
        assert confirmed_kw.to_numpy() == pytest.approx(agreed[name], abs=1e-6)
    assert small.summary["changed_homes"] > 0


def test_injections_change_by_what_the_homes_confirmed(small):
    total = small.injections.groupby(["stage", "time"])["p_kw"].sum()
    change = (
        small.schedules.eval("confirmed_kw - default_kw").groupby(small.schedules["time"]).sum()
    )
    assert (total["after"] - total["before"]).to_numpy() == pytest.approx(change, abs=1e-3)


def test_the_plan_is_safe_in_fresh_scenarios_and_says_how_surely(small):
    summary, count = small.summary, small.summary["test_scenarios"]
    assert summary["safe_scenario_share"] >= 0.9 > summary["before"]["safe_scenario_share"]
    exact = binomtest(round(summary["safe_scenario_share"] * count), count).proportion_ci()
    assert summary["safe_scenario_interval"] == pytest.approx(list(exact), abs=1e-4)


def test_the_yardstick_bounds_the_plan_and_the_plan_is_near_it(small):
    shifted = small.comparison.set_index("method")["shifted_kwh"]
    assert shifted["all-knowing"] <= shifted["hybrid"] <= 1.25 * shifted["all-knowing"]
    assert small.summary["relief_share"] == pytest.approx(1)


@pytest.mark.parametrize("mode", ["scheduled", "pv_first"])
def test_confirmed_trajectories_pass_a_plain_simulation(mode, tmp_path):
    times = pd.date_range("2016-08-25", periods=24, freq="h")
    litres = np.isin(times.hour, (7, 13, 20)) * 35.0
    pd.DataFrame({"time": times, "litres": litres}).to_csv(tmp_path / "draws.csv", index=False)
    heater = {"power_kw": 1.5, "draws": str(tmp_path / "draws.csv")}
    case = lane_case(
        horizon={"start": "2016-08-25", "timezone": "Europe/Berlin", "step_minutes": 60},
        homes={
            "all": {
                "pv": {"kwp": 10.5},
                "battery": BATTERY | {"mode": mode},
                "water_heater": heater,
            }
        },
    )
    results, homes = run_lane(case), set_up(case, net=lane()).homes
    assert results.summary["changed_homes"] > 0
    heaters = results.devices.query("device == 'water_heater'")
    for name, x_kw in by_home(results.schedules, "confirmed_kw").items():
        heater_kw = by_home(heaters, "delivered_kw")[name].to_numpy()
        tank = plain_home.water_heater(heater_kw, 1, litres, power_kw=1.5)
        battery_kw = x_kw.to_numpy() - heater_kw
        if mode == "scheduled":
            battery = plain_home.battery(battery_kw, 1, **BATTERY)
            left_alone = by_home(results.devices.query("device == 'battery'"), "default_state")
            assert battery.states[-1] >= left_alone[name].iloc[-1] - 1e-4
        else:
            net_kw = homes[name].net_kw
            battery = plain_home.pv_first_battery(battery_kw, 1, heater_kw, net_kw, **BATTERY)
        assert tank.kept and battery.kept
        assert tank.states[-1] >= by_home(heaters, "default_state")[name].iloc[-1] - 1e-4


def test_the_seed_decides_the_result_and_the_workers_do_not():
    one, two, other = run_lane(workers=1), run_lane(workers=3), run_lane(seed=2)
    assert one.summary == two.summary != other.summary
    for name in set(table_names(dsoflex.Results)) - {"timings"}:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(two, name), check_exact=True)
    assert [m.to_json() for m in one.messages] == [m.to_json() for m in two.messages]


def test_a_net_in_memory_is_left_unchanged_and_the_folder_reads_back(tmp_path):
    net = lane()
    net.load.loc[0, "name"] = "=1+1"
    before = pp.to_json(net)
    results = dsoflex.run(lane_case(), net=net, out=tmp_path)
    assert pp.to_json(net) == before
    again = dsoflex.read_results(tmp_path)
    assert again.summary == results.summary == json.loads((tmp_path / "summary.json").read_text())
    pd.testing.assert_frame_equal(again.schedules, results.schedules)
    assert "'=1+1" in (tmp_path / "schedules.csv").read_text()
    assert again.offers["=1+1"].to_json() == results.offers["=1+1"].to_json()


@pytest.mark.parametrize("method", ["opf", "epso"])
def test_each_method_clears_the_expected_day(method):
    summary = run_lane(changes={"method.name": method}).summary
    assert (summary["method"], summary["status"]) == (method, "safe")
    assert summary["before"]["violations"] > 0


def test_when_flexibility_is_not_enough_the_stated_curtailment_clears_the_rest():
    results = run_lane(changes={"homes.all.pv.kwp": 21}, compare=True)
    summary = results.summary
    assert summary["status"] == "violations_remain"
    assert 0 < summary["after"]["curtailment_kwh"] < summary["before"]["curtailment_kwh"]
    assert 0.85 <= summary["relief_share"] <= 1.005
    assert any("short of the 90%" in warning for warning in summary["warnings"])
    cuts = results.relief.query("stage == 'after' and case == 'expected'")
    assert cuts["curtailed_kw"].sum() * 2 == pytest.approx(
        summary["after"]["curtailment_kwh"], 1e-4
    )
    net = lane()
    after = results.injections.query("stage == 'after'")
    for time, cut in cuts.groupby("time"):
        step = after[after["time"] == time].set_index("bus")
        p_kw = step["p_kw"].add(cut.set_index("bus")["curtailed_kw"], fill_value=0)
        net.load["p_mw"], net.load["q_mvar"] = (
            p_kw.to_numpy() / 1e3,
            step["q_kvar"].to_numpy() / 1e3,
        )
        pp.runpp(net, numba=False)
        # Enough, and no more than enough.
        assert 1.04 - 2e-4 <= net.res_bus["vm_pu"].max() <= 1.04


def test_a_home_that_cannot_keep_its_comfort_is_named_and_the_study_goes_on():
    weak = {"water_heater": {"power_kw": 0.05, "initial_c": 46, "spread_hours": 0}}
    results = run_lane(lane_case(overrides={"house 0": weak}))
    (warning,) = [line for line in results.summary["warnings"] if "house 0" in line]
    assert "minimum temperature of 45 °C" in warning and "2016-08-25 06:00" in warning
    status = results.homes.set_index("home")["status"]
    assert (status["house 0"], status["house 3"]) == ("inflexible", "changed")


def test_a_flow_without_a_solution_is_never_safe():
    collapse = {"kind": "add", "bus": 5, "load_kw": 900, "start": "18:00", "end": "20:00"}
    results = run_lane(lane_case(events=[collapse]))
    summary = results.summary
    assert (summary["status"], summary["safe_scenario_share"]) == ("violations_remain", 0)
    assert summary["after"]["steps_not_converged"] == 1
    assert "not_converged" in set(results.violations.query("stage == 'after'")["kind"])
    assert summary["after"]["shedding_kwh"] > 1500


def test_homes_are_not_spent_on_what_nothing_can_clear():
    summary = run_lane(changes={"limits.max_vm_pu": 1.01}).summary
    assert not summary["after"]["relief_clears"]
    assert summary["after"]["max_vm_pu"] <= summary["before"]["max_vm_pu"]


def test_a_case_without_homes_studies_the_loads_as_they_are(tmp_path):
    results = run_lane(lane_case(homes={}), out=tmp_path)
    assert (results.summary["homes"], results.summary["rounds"]) == (0, 0)
    assert (results.injections["p_kw"] > 0).all()
    assert dsoflex.read_results(tmp_path).schedules.empty


@pytest.mark.parametrize(("day", "steps"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_days_on_which_the_clocks_change(day, steps):
    horizon = {"start": day, "timezone": "Europe/Berlin", "step_minutes": 60}
    assert run_lane(lane_case(horizon=horizon)).schedules["time"].nunique() == steps


def test_three_phases_show_and_clear_what_a_balanced_study_misses(tmp_path):
    homes = {"all": {"phase": "b", "pv": {"kwp": 3.5}, "battery": BATTERY | {"initial_soc": 0.7}}}
    case = lane_case(homes=homes, limits={"max_vm_pu": 1.065})
    assert run_lane(case).summary["before"]["violations"] == 0
    results = run_lane(case, changes={"grid.three_phase": True}, out=tmp_path)
    assert set(results.violations["phase"]) == {"b"}
    assert results.summary["status"] == "safe"
    assert_replays(tmp_path, results.summary, tolerance=1e-4)


def test_a_study_on_meter_readings_replays_the_day_as_it_was(tmp_path):
    times = pd.date_range("2023-05-01", "2023-05-21", freq="h", inclusive="left")
    sun_kw = 3 * np.sin(np.pi * (times.hour.to_numpy() - 6) / 12).clip(0)
    # The study's day is three times as bright as any before it.
    readings = {"time": times, "load_kw": 0.4, "pv_kw": sun_kw * np.where(times.day == 20, 3, 1)}
    pd.DataFrame(readings).to_csv(tmp_path / "meter.csv", index=False)
    case = lane_case(homes={"all": {"meter": {"file": str(tmp_path / "meter.csv")}}})
    summary = run_lane(case, changes={"horizon.start": "2023-05-20T06:00"}).summary
    assert summary["before"]["max_vm_pu"] < 1.04 < 1.055 < summary["actual"]["before"]["max_vm_pu"]
    assert "actual" not in run_lane(case, changes={"horizon.start": "2023-05-21T06:00"}).summary


def test_homes_share_their_weather():
    injections = set_up(lane_case(), net=lane()).planning.injections
    roofs = [injection for injection in injections if injection.is_pv]
    noon_kw = [kw[:, 3] for kw in sample_injections(roofs, 1, "any", Batch(0, 2000))]
    assert len(roofs) == 4 and np.corrcoef(noon_kw).min() > 0.999


def test_a_scenario_file_is_what_the_home_checks_itself_in(tmp_path):
    times = pd.date_range("2016-08-25 06:00", periods=8, freq="2h")
    net_kw = np.random.default_rng(0).uniform(-3, 1, (5, 8)).round(3)
    table = pd.DataFrame(net_kw.T, times.rename("time"), [f"s{n}" for n in range(5)])
    table.to_csv(tmp_path / "own.csv")
    own = {"house 1": {"scenarios": str(tmp_path / "own.csv"), "pv": False}}
    home = set_up(lane_case(overrides=own), net=lane()).homes["house 1"]
    assert home.net_kw == pytest.approx(net_kw)
