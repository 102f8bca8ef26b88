"""The analyses agree with each other on every strategy, and with a plain simulation."""

import json
import runpy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dsoflex
from dsoflex.grid.model.events import build_timeline
from dsoflex.grid.model.limits import Limits
from dsoflex.grid.powerflow.feeder import Feeder
from dsoflex.simulation.assessment import PointPower, assess
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.study.inputs.setup import set_up
from tests.support.studies import BATTERY, lane, lane_case
from tests.test_docs import ROOT, blocks

DAY = {"start": "2016-08-25", "timezone": "Europe/Berlin", "step_minutes": 60}
SUMMER = {
    "homes": {
        "all": {
            "pv": {"kwp": 13},
            "battery": BATTERY,
            "water_heater": {"power_kw": 2, "capacity_kwh_per_c": 0.35},
        }
    },
    "overrides": {"house 2": {"battery": BATTERY | {"mode": "pv_first"}}},
    "misbehaviour": [{"kind": "partial", "homes": ["house 3"]}],
}
WINTER = {
    "horizon": DAY | {"start": "2016-01-20T12:00"},
    "limits": {"min_vm_pu": 0.965},
    "homes": {
        "all": {
            "vehicle": {"energy_kwh": 25},
            "heat_pump": {"power_kw": 3, "outdoor_c": -4},
            "battery": BATTERY | {"capacity_kwh": 5},
        }
    },
    "misbehaviour": [{"kind": "refuse", "homes": ["house 3"]}],
    "events": [
        {"kind": "add", "bus": 5, "load_kw": 12, "start": "19:00", "end": "21:00", "known": False},
        {"kind": "outage", "line": 3, "start": "09:00", "end": "10:00", "known": False},
    ],
    "remedies": {"regulator": {"vm_set_pu": 1.02}},
}


def on_lane(folder, **keys):
    pp.to_json(lane(), str(folder / "lane.json"))
    return lane_case(grid={"source": str(folder / "lane.json")}, horizon=DAY) | keys


@pytest.fixture(scope="module", params=[SUMMER, WINTER], ids=["summer", "winter"])
def day_and_year(request, tmp_path_factory):
    case = on_lane(tmp_path_factory.mktemp("lane"), **request.param)
    date = case["horizon"]["start"][:10]
    return dsoflex.run(case, compare=True), dsoflex.year(case, first=date, last=date, workers=1)


def row_of(results, key):
    name = results.summary["method"] if key == "flexibility" else STRATEGIES[key].label.lower()
    return results.comparison.set_index("method").loc[name]


@pytest.mark.parametrize("key", STRATEGIES)
def test_a_year_of_one_day_is_the_recorded_day_of_the_comparison(day_and_year, key):
    day, year = day_and_year
    row, figures = row_of(day, key), year.summary["strategies"][key]
    assert row["actual_safe"] == (figures["violated_days"] == 0)
    in_year = [figures[name] for name in ("curtailed_kwh", "shed_kwh", "beyond_envelope_kwh")]
    columns = ["actual_curtailment_kwh", "actual_shedding_kwh", "actual_beyond_envelope_kwh"]
    assert in_year == pytest.approx(row[columns].tolist(), abs=0.005)
    assert figures["mean_bill_change"] == pytest.approx(row["actual_bill_change"], abs=0.011)
    assert sum(in_year) > 0 or figures["shifted_kwh"] > 0


@pytest.mark.parametrize(("stage", "key"), [("before", "no_control"), ("after", "flexibility")])
def test_the_stages_of_a_study_are_rows_of_its_comparison_and_of_the_year(day_and_year, stage, key):
    day, year = day_and_year
    summary, row = day.summary, row_of(day, key)
    figures = {"safe_scenario_share": summary["safe_scenario_share"]} | summary[stage]
    for name in ("safe_scenario_share", "mean_curtailment_kwh", "mean_shedding_kwh"):
        assert figures[name] == row[name]
    in_year = year.days.set_index("strategy").loc[key]
    for name in ("violated_steps", "max_vm_pu", "min_vm_pu", "max_loading_percent"):
        assert in_year[name] == pytest.approx(summary["actual"][stage][name], rel=1e-5)


def test_before_is_the_row_of_no_control(small):
    before, row = small.summary["before"], row_of(small, "no_control")
    assert 0 < before["safe_scenario_share"] < 0.5
    assert {name: row[name] for name in before} == pytest.approx(before)


def test_dimming_binds_a_home_that_refuses_all_else(tmp_path):
    refusing = on_lane(tmp_path, **WINTER | {"misbehaviour": [{"kind": "refuse"}], "events": []})
    results = dsoflex.run(refusing, compare=True)
    alone, dimmed = (row_of(results, key) for key in ("no_control", "dimming"))
    assert dimmed["actual_shedding_kwh"] < 0.7 * alone["actual_shedding_kwh"]


def plain_self_consumption_kw(net_kw, capacity_kwh, max_kw):
    """A battery without a taper, in steps of an hour, from half full."""
    stored_kwh = capacity_kwh / 2
    for kw in net_kw:
        most_kw = min(max_kw, (capacity_kwh - stored_kwh) / 0.925)
        least_kw = max(-max_kw, (0.15 * capacity_kwh - stored_kwh) * 0.925)
        drawn_kw = min(max(-kw, least_kw), most_kw)
        stored_kwh += drawn_kw * 0.925 if drawn_kw > 0 else drawn_kw / 0.925
        yield drawn_kw


def test_on_the_recorded_day_only_called_homes_leave_their_own_control(tmp_path):
    homes = {"all": {"pv": {"kwp": 7.5}, "battery": BATTERY | {"taper_share": 1}}}
    case = on_lane(tmp_path, homes=homes, limits={"max_vm_pu": 1.05})
    results = dsoflex.run(case)
    status = results.homes.set_index("home")["status"]
    assert set(status) == {"changed", "unchanged"}
    recorded = set_up(case).realised.recorded()
    confirmed = results.schedules.pivot(index="time", columns="home", values="confirmed_kw")
    p_kw = pd.DataFrame(recorded.by_owner_kw)[confirmed.columns]
    for name in status.index:
        own_kw = list(plain_self_consumption_kw(p_kw[name], 20, 6))
        assert np.abs(own_kw - confirmed[name]).max() > 0.5
        p_kw[name] += own_kw if status[name] == "unchanged" else confirmed[name].to_numpy()
    net = lane()
    voltages_pu = []
    for step_kw, step_kvar in zip(p_kw.to_numpy(), recorded.q_kvar, strict=True):
        net.load["p_mw"], net.load["q_mvar"] = step_kw / 1000, step_kvar / 1000
        pp.runpp(net, numba=False)
        voltages_pu += net.res_bus["vm_pu"][1:].tolist()
    after = results.summary["actual"]["after"]
    extremes_pu = [after["min_vm_pu"], after["max_vm_pu"]]
    assert extremes_pu == pytest.approx([min(voltages_pu), max(voltages_pu)], abs=1e-6)


def test_no_home_is_called_where_their_own_control_absorbs_every_forecast_error(tmp_path):
    huge = {"capacity_kwh": 400, "max_charge_kw": 30, "max_discharge_kw": 30}
    case = on_lane(tmp_path, homes={"all": {"pv": {"kwp": 20}, "battery": huge}})
    summary = dsoflex.run(case, changes={"limits.max_vm_pu": 1.025}).summary
    assert (summary["rounds"], summary["called_homes"], summary["safe_scenario_share"]) == (0, 0, 1)


def test_a_home_whose_battery_hides_it_from_the_meter_is_still_cut_off_by_an_outage(tmp_path):
    homes = {"all": {"battery": BATTERY | {"capacity_kwh": 200}}}
    events = [{"kind": "outage", "line": 3, "start": "01:00", "end": "04:00"}]
    case = on_lane(tmp_path, homes=homes, events=events)
    results = dsoflex.run(case)
    summary = results.summary
    assert not results.meters["delivered_meter_kw"].any()
    assert (summary["verdict"], summary["safe_scenario_share"]) == ("violations_remain", 0)
    assert summary["actual"]["after"]["violated_steps"] == 3
    assert not summary["after"]["relief_clears"]
    unplanned = {"year.strategies": ["dimming"]}
    year = dsoflex.year(case, first="2016-08-25", last="2016-08-25", changes=unplanned)
    assert year.days["violated_steps"].tolist() == [3, 3]
    readings = results.meters[["time", "home", "delivered_meter_kw"]]
    readings.to_csv(tmp_path / "readings.csv", index=False)
    audit = dsoflex.audit(results, tmp_path / "readings.csv")
    assert audit.violations["kind"].tolist() == ["unsupplied"]
    assert not dsoflex.hosting(case, "pv", placements=1, workers=1)["capacity"].any()


def dull_days(folder):
    """Half of the days have a noon load that empties the batteries before the evening's peak."""
    times = pd.date_range("2016-08-25", periods=24, freq="h", tz="Europe/Berlin")
    load_kw = np.zeros((24, 200))
    load_kw[10:14, ::2] = 2.0
    load_kw[19] = 6.0
    table = pd.DataFrame(load_kw, times.rename("time")).add_prefix("s").add_suffix(" kW")
    table.to_csv(folder / "scenarios.csv")
    battery = BATTERY | {"capacity_kwh": 13, "initial_soc": 1}
    homes = {"all": {"scenarios": str(folder / "scenarios.csv"), "battery": battery}}
    cap = {"kind": "substation_cap", "import_kw": 8, "start": "19:00", "end": "20:00"}
    return on_lane(folder, homes=homes, events=[cap])


def test_a_home_that_must_hold_its_default_is_asked_and_counts_as_called(tmp_path):
    results = dsoflex.run(dull_days(tmp_path), out=tmp_path / "out")
    summary = results.summary
    assert summary["before"]["safe_scenario_share"] < 0.7 and summary["verdict"] == "safe"
    holding = set(results.homes.query("status == 'holding'")["home"])
    assert (summary["changed_homes"], summary["called_homes"]) == (0, len(holding)) and holding
    requests, responses = results.messages[::2], results.messages[1::2]
    assert {request.home for request in requests} == holding
    for request, response in zip(requests, responses, strict=True):
        assert np.array_equal(request.trajectory_kw, results.offers[request.home].default_kw)
        assert not request.release and response.status == "accepted"
    assert "agreed to hold the default" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_homes_that_refuse_to_hold_are_not_counted_on(tmp_path):
    summary = dsoflex.run(dull_days(tmp_path) | {"misbehaviour": [{"kind": "refuse"}]}).summary
    assert (summary["verdict"], summary["called_homes"]) == ("at_risk", 0)
    assert summary["safe_scenario_share"] == summary["before"]["safe_scenario_share"]


def test_the_last_accepted_request_says_whether_a_home_is_called():
    quick = {"horizon.step_minutes": 60, "hems.trajectories": 30, "hems.samples": 20}
    results = dsoflex.run("rural-pv", changes=quick | {"method.test_scenarios": 100})
    accepted = {m.request_id for m in results.messages if getattr(m, "status", "") == "accepted"}
    orders = [m for m in results.messages if m.type == "request" and m.trajectory_kw is not None]
    last = {m.home: m for m in orders if m.id in accepted}
    assert any(request.release for request in last.values())
    called = results.homes.query("status in ['changed', 'holding']")["home"]
    assert set(called) == {name for name, request in last.items() if not request.release}


def test_losses_are_those_of_the_power_that_flows_after_the_last_resort():
    """One point exports 60 kW, so all that is curtailed is curtailed there."""
    net = lane()
    net.load.drop(net.load.index, inplace=True)
    horizon = set_up(lane_case(), net=lane()).case.horizon.model_copy(update={"steps": 1})
    feeder = Feeder(net, [(5, "abc")], build_timeline(net, horizon), Limits(max_vm_pu=1.05))
    found = assess(feeder, PointPower.of_totals(np.array([[-60.0]]), np.zeros((1, 1))))
    pp.create_load(net, 5, (found.curtailed_kwh[0] / 2 - 60) / 1000)
    pp.runpp(net, numba=False)
    assert net.res_bus["vm_pu"].max() == pytest.approx(1.05, abs=1e-3)
    losses_kw = 1000 * (net.res_line["pl_mw"].sum() + net.res_trafo["pl_mw"].sum())
    assert found.losses_kwh[0] == pytest.approx(2 * losses_kw, rel=1e-4)
    assert found.extremes["max_vm_pu"][0] > 1.1


def test_the_manuals_new_strategy_needs_only_its_line_in_the_registry(tmp_path, monkeypatch):
    (example,) = [b for b in blocks(ROOT / "docs/architecture.md", "python") if "(Strategy)" in b]
    (tmp_path / "new.py").write_text(example, "utf-8")
    strategy = runpy.run_path(str(tmp_path / "new.py"))["VoltageGuard"]
    monkeypatch.setitem(STRATEGIES, strategy.key, strategy)
    case = on_lane(tmp_path, **SUMMER)
    day = dsoflex.run(case, compare=True, out=tmp_path / "day")
    year = dsoflex.year(
        case,
        first="2016-08-25",
        last="2016-08-25",
        out=tmp_path / "year",
        changes={"year.strategies": [strategy.key]},
    )
    figures = year.summary["strategies"]
    assert figures[strategy.key]["violated_hours"] == 0 < figures["no_control"]["violated_hours"]
    assert figures[strategy.key]["curtailed_kwh"] == pytest.approx(
        row_of(day, strategy.key)["actual_curtailment_kwh"], abs=0.005
    )
    for folder in ("day", "year"):
        assert strategy.label in (tmp_path / folder / "report.html").read_text("utf-8")


def test_results_state_their_kind_and_the_wrong_reader_names_the_right_one(small_folder, tmp_path):
    assert json.loads((small_folder / "summary.json").read_bytes())["kind"] == "study"
    stored = ROOT / "tests" / "formats" / "1"
    for reader, folder, said in (
        (dsoflex.read_year, small_folder, "read_results"),
        (dsoflex.read_results, stored / "appraisal", "read_appraisal"),
        (dsoflex.read_appraisal, stored / "year", "read_year"),
    ):
        with pytest.raises(dsoflex.InputError, match=said):
            reader(folder)
    (tmp_path / "summary.json").write_text('{"format_version": 1, "kind": "area"}', "utf-8")
    with pytest.raises(dsoflex.InputError, match="kind: 'area' is not one"):
        dsoflex.read_results(tmp_path)
