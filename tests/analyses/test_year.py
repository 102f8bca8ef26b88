"""A period of days, against plain pandapower and a plain simulation of the homes."""

import json
from datetime import date
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsoflex
from dsoflex.analyses.year.opening import open_in_worker
from dsoflex.analyses.year.period import Period
from dsoflex.analyses.year.planning import plan_days
from dsoflex.analyses.year.screening import Sample, Screening
from dsoflex.analyses.year.span import replay, uncontrolled_spans
from dsoflex.core.horizon import Horizon
from tests.support import plain_home
from tests.support.studies import BATTERY, highest_pu_in_three_phases, lane, lane_case

ZONE = "Europe/Berlin"
UNPLANNED = {"year.strategies": ["no_control", "export_cap", "dimming"]}
ALL_DEVICES = {
    "pv": {"kwp": 9},
    "water_heater": {"power_kw": 0.5},
    "heat_pump": {"power_kw": 4, "outdoor_c": 0},
    "vehicle": {"power_kw": 7.4, "energy_kwh": 12},
    "battery": BATTERY,
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "lane.json"
    pp.to_json(lane(), str(path))
    horizon = {"start": "2016-08-25", "timezone": ZONE, "step_minutes": 60}
    return lane_case(grid={"source": str(path)}, horizon=horizon)


@pytest.fixture(scope="module")
def folder(case, tmp_path_factory):
    """Twelve days, which is more than one block."""
    out = tmp_path_factory.mktemp("year")
    dsoflex.year(case, first="2016-08-20", last="2016-08-31", out=out, workers=2)
    return out


def test_the_power_replayed_in_pandapower_gives_the_days_figures(folder):
    days = pd.read_csv(folder / "days.csv").set_index(["strategy", "date"])
    net = pp.from_json(str(folder / "network.json"))
    with np.load(folder / "power.npz") as file:
        power = dict(file)
    pp.create_loads(net, power["bus"], p_mw=0.0)
    dates = pd.to_datetime(power["time"], utc=True).tz_convert(ZONE).strftime("%Y-%m-%d")
    assert days.loc[("no_control", "2016-08-25"), "violated_steps"] > 0
    for strategy in ("no_control", "flexibility", "envelopes"):
        steps = []
        for step in np.flatnonzero(dates == "2016-08-25"):
            net.load["p_mw"] = power[f"{strategy}_p_kw"][step].astype(float) / 1000
            net.load["q_mvar"] = power[f"{strategy}_q_kvar"][step].astype(float) / 1000
            pp.runpp(net, numba=False)
            loading = max(
                net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max()
            )
            steps.append((net.res_bus["vm_pu"][1:].max(), net.res_bus["vm_pu"][1:].min(), loading))
        high_pu, low_pu, loading = np.transpose(steps)
        row = days.loc[strategy, "2016-08-25"]
        figures = row[["max_vm_pu", "min_vm_pu", "max_loading_percent"]].to_list()
        assert figures == pytest.approx([high_pu.max(), low_pu.min(), loading.max()], rel=1e-5)
        assert row["violated_steps"] == (high_pu > 1.04).sum()


def test_the_tables_agree_with_each_other_and_flexibility_helps(folder):
    results = dsoflex.read_year(folder)
    figures = pd.DataFrame(results.summary["strategies"]).T
    sums = results.days.groupby("strategy")[["curtailed_kwh", "shifted_kwh"]].sum()
    assert sums.to_numpy() == pytest.approx(
        figures.loc[sums.index, sums.columns].to_numpy(float), abs=0.02
    )
    by_home_kwh = results.homes.groupby("strategy")["shifted_kwh"].sum()
    assert by_home_kwh.to_numpy() == pytest.approx(sums["shifted_kwh"].to_numpy(), abs=0.02)
    assert figures["pandapower_agrees"].all()
    for strategy in ("flexibility", "envelopes"):
        assert figures.loc[strategy, "curtailed_kwh"] < figures.loc["no_control", "curtailed_kwh"]
    far_end = results.elements.query("strategy == 'no_control'").iloc[0]
    assert (far_end["index"], far_end["hours"]) == (5, figures.loc["no_control", "violated_hours"])
    # The far end's PV is what the last resort cuts, too.
    assert far_end["kwh_beyond"] == pytest.approx(
        figures.loc["no_control", "curtailed_kwh"], rel=0.15
    )
    assert results.weeks.query("strategy == 'no_control'")["days"].tolist() == [7, 5]


def test_shifted_energy_is_half_of_the_realised_change_under_every_strategy(folder):
    """The lane's only devices are batteries, and under these strategies no PV is curtailed."""
    results = dsoflex.read_year(folder)
    figures = results.summary["strategies"]
    with np.load(folder / "power.npz") as power:
        change_kw = power["flexibility_p_kw"] - power["no_control_p_kw"]
    schedules = figures["flexibility"]
    assert schedules["shifted_kwh"] == pytest.approx(np.abs(change_kw).sum() / 2, abs=0.01)
    assert schedules["confirmed_shift_kwh"] != pytest.approx(schedules["shifted_kwh"], abs=0.1)
    for table in (results.days, results.homes):
        by_strategy = table.groupby("strategy")["confirmed_shift_kwh"].sum()
        assert by_strategy.pop("flexibility") == pytest.approx(
            schedules["confirmed_shift_kwh"], abs=0.02
        )
        assert not by_strategy.any()


def test_the_quick_mode_plans_a_sample_and_its_range_holds_the_whole_period(case):
    changes = {"year.strategies": ["flexibility"], "horizon.step_minutes": 120}
    changes |= {"method.name": "opf", "method.max_rounds": 1}
    dates = {"first": "2016-08-01", "last": "2016-08-28"}
    whole = dsoflex.year(case, changes=changes, **dates)
    quick = dsoflex.year(case, changes=changes | {"year.quick": True}, **dates)
    assert whole.summary["sampled_days"] is None and 10 < quick.summary["sampled_days"] <= 18
    counts = quick.days["strategy"].value_counts()
    assert (counts["flexibility"], counts["no_control"]) == (quick.summary["sampled_days"], 28)
    estimate, truth = (of.summary["strategies"]["flexibility"] for of in (quick, whole))
    for key in ("shifted_kwh", "confirmed_shift_kwh"):
        assert abs(estimate[key] - truth[key]) < estimate[f"{key}_error"] < 0.5 * truth[key]


def test_a_year_in_three_phases_replays_in_pandapower(case, tmp_path):
    phases = {f"house {n}": {"phase": phase} for n, phase in enumerate("abca")}
    changes = {"grid.three_phase": True, "homes.all.pv.kwp": 5, "horizon.step_minutes": 120}
    results = dsoflex.year(
        case | {"overrides": phases},
        first="2016-08-24",
        last="2016-08-25",
        changes=changes,
        out=tmp_path,
        workers=1,
    )
    figures = results.summary["strategies"]
    for strategy, of in figures.items():
        assert highest_pu_in_three_phases(tmp_path, "network.json", strategy) == pytest.approx(
            of["max_vm_pu"], abs=1e-5
        )
    assert figures["envelopes"]["max_vm_pu"] <= 1.04 < figures["no_control"]["max_vm_pu"]
    assert "a" in set(results.elements["phase"])


def test_it_resumes_with_another_number_of_workers_to_the_same_result(case, folder, tmp_path):
    kept, _ = sorted((folder / "year-runs").glob("*.zip"), key=lambda path: -path.stat().st_size)
    (tmp_path / "year-runs").mkdir()
    (tmp_path / "year-runs" / kept.name).write_bytes(kept.read_bytes())
    stages = []
    options = {"first": date(2016, 8, 20), "last": "2016-08-31", "out": tmp_path, "workers": 1}
    dsoflex.year(case, progress=lambda stage, *_: stages.append(stage), **options)
    assert any("1 of 2 are stored" in stage for stage in stages)
    for name in ("days.csv", "homes.csv", "elements.csv"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


@pytest.mark.parametrize(("first", "hours"), [(date(2016, 2, 28), 23), (date(2016, 10, 2), 25)])
def test_homes_keep_their_limits_across_midnights_spans_and_clock_changes(case, first, hours):
    data = case | {"homes": {"all": ALL_DEVICES}, "limits": {"min_vm_pu": 1.004, "max_vm_pu": 1.04}}
    inputs, period = open_in_worker(data, [str(first), str(first + pd.Timedelta(days=29))])
    assert np.diff(period.first_steps)[28] == hours
    # Two blocks, the second of which has to guess how the first ended.
    plans = {day: plan_days(inputs, period, [day])[0] for day in (27, 28)}
    assert all(plan.setpoints["flexibility"] for plan in plans.values())
    spans, by_span = zip(*replay(inputs, period, ["flexibility", "envelopes"], plans), strict=True)
    for strategy in ("no_control", "flexibility", "envelopes"):
        parts = [operations[strategy] for operations in by_span]
        for h, name in enumerate(spans[0].setup.realised.device_points):
            stores = [span.setup.homes[name].stores for span in spans]
            rows = parts[0].homes.rows[name]
            kw = np.vstack([part.device_kw[0, :, rows] for part in parts]).T
            runs = plain_runs(kw, stores, period.horizon(range(len(period))).index)
            assert [kind for kind, run in runs.items() if not run.kept] == [], (strategy, name)
            states = parts[-1].end_states.devices[0, rows]
            for kind, d in (("tank", 0), ("room", 1), ("battery", 3)):
                assert runs[kind].states[-1] == pytest.approx(states[d], abs=1e-6)
            meter_kw = np.hstack([part.meter_kw[0, :, h] for part in parts])
            net_kw = np.hstack([span.setup.realised.expected.by_owner_kw[name] for span in spans])
            cut_kw = np.hstack([part.curtailed_kw[0, :, h] for part in parts])
            assert meter_kw == pytest.approx(net_kw + cut_kw + kw.sum(axis=0))


def plain_runs(kw, stores, index):
    """Only the draws, the weather and the stays are read from the product's stores."""
    tank, room, car = (np.concatenate([of[d].parameters for of in stores]) for d in range(3))
    litres = (9.42e-4 * 20 - tank["inflow"] * 0.117) / (1.163e-3 * 21)
    outdoor_c = (room["inflow"] * 10 - 0.4) / 0.2
    edges = np.flatnonzero(np.diff(car["max_kw"] > 0, prepend=False, append=False))
    stays = [(first, end, car["low"][end - 1]) for first, end in edges.reshape(-1, 2)]
    assert len(stays) == 31 and {index[end].hour for _, end, _ in stays[:-1]} == {7}
    assert len({index[first].hour for first, _, _ in stays[1:]}) > 2
    assert np.ptp([due_kwh for _, _, due_kwh in stays[1:-1]]) > 5 and np.ptp(outdoor_c) > 10
    assert np.ptp([litres[a:b].sum() for a, b in pairwise(range(0, 24 * 27, 24))]) > 30
    return {
        "tank": plain_home.water_heater(kw[0], 1, litres, power_kw=0.5),
        "room": plain_home.heat_pump(kw[1], 1, power_kw=4, outdoor_c=outdoor_c),
        "car": plain_home.vehicle(kw[2], 1, stays, power_kw=7.4),
        "battery": plain_home.battery(kw[3], 1, **BATTERY),
    }


def test_a_room_that_summer_overheats_does_not_make_its_home_inflexible(case):
    data = case | {"homes": {"all": ALL_DEVICES | {"pv": {"kwp": 14}}}}
    (plan,) = plan_days(*open_in_worker(data, ["2016-07-01", "2016-08-31"]), [55])
    assert any(setpoint.confirmed_shift_kwh for setpoint in plan.setpoints["flexibility"])


def test_clock_times_repeat_and_dated_events_happen_once(case):
    events = [
        {"kind": "slack_voltage", "vm_pu": 1.06, "start": "22:00"},
        {"kind": "add", "bus": 5, "load_kw": 90, "start": "2016-02-02T03:00", "end": "05:00"},
    ]
    without_pv = case | {"events": events, "homes": {"all": {"battery": BATTERY}}}
    days = dsoflex.year(without_pv, first="2016-01-01", last="2016-02-03", changes=UNPLANNED).days
    days = days.query("strategy == 'no_control'").set_index("date")
    assert days["violated_steps"].drop("2016-02-02").eq(2).all()
    assert days.loc["2016-02-02", "violated_steps"] == 4
    assert days.index[days["shed_kwh"] > 0].tolist() == ["2016-02-02"]
    with pytest.raises(dsoflex.InputError, match="covers no step"):
        dsoflex.year(case | {"events": events}, first="2016-03-01", last="2016-03-02")


def test_an_outage_names_the_buses_that_it_cuts_off(case):
    events = [{"kind": "outage", "line": 2, "start": "2016-01-02T18:00", "end": "22:00"}]
    without_pv = case | {"events": events, "homes": {"all": {"battery": BATTERY}}}
    results = dsoflex.year(without_pv, first="2016-01-01", last="2016-01-03", changes=UNPLANNED)
    rows = results.elements.query("strategy == 'no_control'")
    assert rows[["index", "kind", "hours"]].to_numpy().tolist() == [
        [4, "unsupplied", 4],
        [5, "unsupplied", 4],
    ]
    shed_kwh = results.summary["strategies"]["no_control"]["shed_kwh"]
    assert rows["kwh_beyond"].sum() == pytest.approx(shed_kwh, abs=0.01)


def test_days_that_the_meter_lacks_are_listed_and_counted_nowhere(case, tmp_path):
    times = pd.date_range("2023-05-01", "2023-05-09 11:00", freq="h", tz=ZONE)
    times = times[times.day != 4]
    pd.DataFrame({"time": times, "load kW": 0.4 + times.hour / 24}).to_csv(
        tmp_path / "m.csv", index=False
    )
    metered = case | {
        "homes": {"all": {"meter": {"file": str(tmp_path / "m.csv")}, "battery": BATTERY}}
    }
    changes = {"year.strategies": ["flexibility"]}
    results = dsoflex.year(metered, changes=changes, out=tmp_path / "out", workers=1)
    summary = results.summary
    assert (summary["from"], summary["to"], summary["days"]) == ("2023-05-01", "2023-05-08", 7)
    assert summary["missing_days"] == ["2023-05-04"] and "2023-05-04" not in set(
        results.days["date"]
    )
    assert any(
        "no history" in warning and "2023-05-01" in warning for warning in summary["warnings"]
    )
    with np.load(tmp_path / "out" / "power.npz") as power:
        assert len(power["time"]) == len(power["flexibility_p_kw"]) == 7 * 24
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == summary


def test_foresight_calls_no_home_for_nothing(case):
    data = case | {"year": {"foresight": True}, "limits": {"max_vm_pu": 1.055}}
    inputs, period = open_in_worker(data, ["2016-08-20", "2016-08-25"])
    spans = uncontrolled_spans(inputs, period)
    was_violated = Screening.of(spans, foresight=True).curtailed_kwh > 0
    plans = plan_days(inputs, period, range(6))
    assert [bool(plan.setpoints) for plan in plans] == was_violated.tolist()
    assert 0 < was_violated.sum() < 6


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"first": "May"}, "--from: 'May' is not a date"),
        ({"first": "2016-05-02", "last": "2016-05-01"}, "lies before the first day"),
        ({"first": "0001-01-01"}, "between the years"),
        ({"changes": {"year.strategies": ["digging"]}}, "year.strategies"),
    ],
)
def test_bad_input_is_refused(case, options, said):
    with pytest.raises(dsoflex.InputError, match=said):
        dsoflex.year(case, **options)


def test_the_quick_modes_interval_covers_the_true_total_about_as_often_as_it_says():
    rng = np.random.default_rng(0)
    uncontrolled_kwh = rng.gamma(1, 100, 200) * (rng.random(200) < 0.7)
    by_day = pd.Series(0.2 * uncontrolled_kwh * rng.uniform(0.5, 1.5, 200))
    screening = Screening(np.ones(200, bool), uncontrolled_kwh, np.zeros(200))
    estimates = np.array([Sample.of(screening, seed, 18).total(by_day) for seed in range(200)])
    assert (np.abs(estimates[:, 0] - by_day.sum()) <= estimates[:, 1]).mean() > 0.9
    assert estimates[:, 0].mean() == pytest.approx(by_day.sum(), rel=0.02)
    assert np.median(estimates[:, 1]) < 0.4 * by_day.sum()


@given(st.dates(date(2016, 1, 1), date(2040, 1, 1)), st.sampled_from([15, 60, 120]))
def test_days_follow_each_other_without_gap_or_overlap(case, first, minutes):
    template = Horizon(**case["horizon"] | {"step_minutes": minutes})
    period = Period(first, first + pd.Timedelta(days=200), template)
    whole = period.horizon(range(len(period))).index
    for day in (0, 100, 200):
        index = period.horizon(range(day, day + 1)).index
        assert index.equals(whole[period.steps(range(day, day + 1))])
        assert set(index.date) == {period.date_of(day)}
