"""What a stated share of safe scenarios rests on, against figures found another way."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from dsoflex.core.threads import Threads
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import study_day
from dsoflex.study.evaluation.out_of_sample import validate
from dsoflex.study.evaluation.power_flows import recorded_states
from dsoflex.study.inputs.sampling import PLANNING, TEST, Batch
from dsoflex.study.inputs.setup import on_day, set_up
from tests.support.studies import lane, lane_case, run_lane

HOUSES = [f"house {number}" for number in range(4)]
TIMES = pd.date_range("2016-06-01", "2016-08-27", freq="2h", tz="Europe/Berlin", name="time")
STUDY_TIMES = pd.date_range("2016-08-25 06:00", periods=8, freq="2h", name="time")


def metered_case(path, columns, **changes):
    pd.DataFrame(columns, TIMES).to_csv(path)
    forecast = {"load_model": "recent", "pv_model": "recent", "history_days": 60}
    case = lane_case(homes={"all": {"meter": {"file": str(path)}}}, forecast=forecast)
    return case | changes


def noon_kw(setup, count=2000):
    """[home, scenario]"""
    by_owner_kw = setup.planning.sample("any", Batch(0, count)).by_owner_kw
    return np.array([by_owner_kw[name][:, 3] for name in HOUSES])


def test_homes_that_share_a_profile_share_its_errors():
    setup = set_up(lane_case(homes={"all": {"profile": "H0-A"}}), net=lane())
    assert np.corrcoef(noon_kw(setup)).min() > 0.999


@pytest.mark.parametrize("range_hours", [None, 3])
def test_metered_homes_get_the_correlation_of_their_history(tmp_path, range_hours):
    common, *own = np.random.default_rng(0).standard_normal((5, len(TIMES)))
    errors = [common + 0.3 * own[0], common + 0.3 * own[1], own[2], -common + 0.3 * own[3]]
    columns = {f"{name} load kW": 6 + error for name, error in zip(HOUSES, errors, strict=True)}
    case = metered_case(tmp_path / "m.csv", columns)
    setup = set_up(case, {"forecast.range_hours": range_hours}, lane())
    alike, unrelated, opposed = np.corrcoef(noon_kw(setup))[0, 1:]
    # The truth is 0.92, 0 and −0.92; 28 days shrink it by 15 %, and leave noise of 0.2.
    assert alike > 0.65 and abs(unrelated) < 0.4 and opposed < -0.65


def test_pv_recorded_under_another_sky_still_shares_the_weather(tmp_path):
    sun = np.sin(np.pi * (TIMES.hour.to_numpy() - 5) / 14).clip(0)
    clouds = np.random.default_rng(0).uniform(0.2, 1, len(TIMES) // 12 + 1).repeat(12)
    columns = {"load_kw": 0.1, "pv_kw": 5 * sun * clouds[: len(TIMES)]}
    on_profile = {"house 3": {"yearly_kwh": 0, "pv": {"kwp": 5}}}
    setup = set_up(metered_case(tmp_path / "m.csv", columns, overrides=on_profile), net=lane())
    assert np.corrcoef(noon_kw(setup))[0, 3] > 0.8


def test_the_stated_share_holds_on_recorded_days_of_homes_that_move_together(tmp_path):
    """Taken as independent, these homes would be stated safe on nearly every day."""
    rng = np.random.default_rng(0)
    by_day = rng.standard_normal(len(TIMES) // 12 + 1).repeat(12)[: len(TIMES)]
    columns = {
        f"{name} load kW": (5 + by_day + 0.3 * rng.standard_normal(len(TIMES))).clip(0)
        for name in HOUSES
    }
    cap = [{"kind": "substation_cap", "import_kw": 25}]
    first = set_up(metered_case(tmp_path / "m.csv", columns, events=cap), net=lane())
    stated, recorded = [], []
    for start in pd.date_range("2016-07-17 06:00", periods=40).to_pydatetime():
        day = study_day(on_day(first, start), Threads(1))
        control = Control.by_dispatch(day.setup, day.dispatch.delivered)
        (fresh,) = validate(day.setup, {"after": control}, Threads(1)).values()
        stated.append(fresh.safe_share)
        recorded.append(recorded_states(day)["after"].violations.empty)
    truth = binomtest(sum(recorded), len(recorded)).proportion_ci()
    assert truth.low < np.mean(stated) < truth.high < 0.95


def own_scenarios(path, count, seed=0):
    """Every step errs on its own, so a few scenarios say little about the next."""
    net_kw = np.random.default_rng(seed).normal(0, 2, (8, count)) - 5
    pd.DataFrame(net_kw, STUDY_TIMES, [f"s{n}" for n in range(count)]).to_csv(path)
    battery = {"capacity_kwh": 100, "max_charge_kw": 10, "max_discharge_kw": 10}
    return lane_case(homes={"all": {"scenarios": str(path), "battery": battery}}), net_kw.T


def test_planning_and_test_share_none_of_a_users_scenarios(tmp_path):
    case, net_kw = own_scenarios(tmp_path / "own.csv", 11)
    model = set_up(case, net=lane()).planning

    def columns(purpose):
        drawn_kw = model.sample(purpose, Batch(0, 100)).by_owner_kw["house 0"]
        return set(np.abs(drawn_kw[:, None] - net_kw).sum(axis=2).argmin(axis=1).tolist())

    assert len(columns(TEST)) == 5 and columns(PLANNING) == set(range(11)) - columns(TEST)


def test_ten_scenarios_are_not_sold_as_a_thousand(tmp_path):
    summary = run_lane(own_scenarios(tmp_path / "own.csv", 10)[0]).summary
    assert (summary["test_scenarios"], summary["verdict"]) == (5, "at_risk")
    exact = binomtest(round(5 * summary["safe_scenario_share"]), 5).proportion_ci()
    assert summary["safe_scenario_interval"] == pytest.approx(list(exact), abs=1e-4)


@pytest.mark.parametrize(("count", "words"), [(1, "single scenario"), (6, "too few to confirm")])
def test_too_few_scenarios_get_a_warning(tmp_path, count, words):
    case, _ = own_scenarios(tmp_path / "own.csv", count)
    summary = run_lane(case, changes={"limits.max_vm_pu": 1.2}).summary
    assert summary["safe_scenario_share"] == 1
    assert any(words in warning for warning in summary["warnings"])


def test_scenario_files_of_different_sizes_get_a_warning(tmp_path):
    case, _ = own_scenarios(tmp_path / "ten.csv", 10)
    own_scenarios(tmp_path / "twenty.csv", 20)
    case["overrides"] = {"house 0": {"scenarios": str(tmp_path / "twenty.csv")}}
    summary = run_lane(case, changes={"limits.max_vm_pu": 1.2}).summary
    assert any("have 10, 20 columns" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("first", "last", "words"),
    [
        ("2016-06-01", "2016-07-20", "end over 14 days before"),
        ("2016-08-22", "2016-08-27", "cover under 7 days"),
        ("2016-06-01", "2016-08-25 12:00", "ignores the readings of the study's day"),
        ("2016-06-01", "2016-08-24", None),
        ("2016-06-01", "2016-08-27", None),
    ],
)
def test_readings_that_are_old_few_or_unused_get_a_warning(tmp_path, first, last, words):
    load_kw = pd.Series(np.random.default_rng(0).uniform(1, 2, len(TIMES)), TIMES)
    case = metered_case(tmp_path / "m.csv", {"load_kw": load_kw[first:last]})
    warnings = [text for text in run_lane(case).summary["warnings"] if "readings" in text]
    assert [words in text for text in warnings] == ([True] if words else [])


def test_a_failing_column_counts_even_if_it_is_not_held_back(tmp_path):
    cap = [{"kind": "substation_cap", "import_kw": 30}]
    case = lane_case(homes={"all": {"scenarios": str(tmp_path / "own.csv")}}, events=cap)
    shares = []
    for failing in range(4):
        net_kw = np.tile(np.where(np.arange(4) == failing, 10.0, 1.0), (8, 1))
        pd.DataFrame(net_kw, STUDY_TIMES, ["s1", "s2", "s3", "s4"]).to_csv(tmp_path / "own.csv")
        shares.append(run_lane(case).summary["safe_scenario_share"])
    assert sorted(shares) == [0.5, 0.5, 0.75, 0.75]
