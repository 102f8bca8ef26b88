"""The audit, on days with known defaulters."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsoflex
from dsoflex.analyses.audit.estimator import DeliveryEstimator, observe, verdict_table
from dsoflex.analyses.audit.measured_state import meter_power_kw
from dsoflex.core.errors import InputError
from dsoflex.core.safe_csv import read_csv, write_csv
from dsoflex.study.inputs.sampling import Batch
from dsoflex.study.inputs.setup import set_up
from tests.conftest import SMALL
from tests.support.studies import BATTERY, command, lane_case, run_lane

LARGE_KWH = 5


@cache
def model():
    return set_up(SMALL).planning


def forecast_errors_kw(study, power):
    """How far each home's base load is from its forecast, [home, ..., step]."""
    expected_kw = model().expected.by_owner_kw
    return np.array([power.by_owner_kw[name] - expected_kw[name] for name in study.homes["home"]])


def change(study):
    return meter_power_kw(study, "confirmed_meter_kw") - meter_power_kw(study, "default_meter_kw")


def wide(study, kw):
    times = pd.Index(study.meters["time"].unique(), name="time")
    return pd.DataFrame(kw.T, times, study.homes["home"].tolist())


def audited(study, frame, folder):
    write_csv(frame.reset_index(), folder / "meters.csv")
    return dsoflex.audit(study, folder / "meters.csv", format={"unit": "kW"})


def rates(study, days_kw, defaulting_share):
    """Found among those who miss half of a large request, and accused among the honest."""
    estimator = DeliveryEstimator(study.base_scenarios_kw)
    change_kw = change(study)
    rng = np.random.default_rng(0)
    rows = np.arange(change_kw.shape[1])
    is_measured = np.ones(change_kw.shape, bool)
    tables = []
    for day_kw in days_kw:
        defaults = rng.random(len(change_kw)) < defaulting_share
        deviation_kw = day_kw - 0.5 * defaults[:, None] * change_kw
        observations = [observe(*home, rows) for home in zip(deviation_kw, change_kw, strict=True)]
        tables.append(
            verdict_table(change_kw, is_measured, estimator.estimate(observations), 1).assign(
                defaults=defaults
            )
        )
    asked = pd.concat(tables).query("verdict != 'not asked'")
    large = asked.query("defaults and requested_kwh >= @LARGE_KWH")["verdict"] == "fell short"
    honest = asked.query("not defaults")["verdict"] == "fell short"
    print(f"found {large.sum()} of {len(large)}, accused {honest.sum()} of {len(honest)}")
    assert len(large) >= 20 and len(honest) >= 20
    return large.mean(), honest.mean()


@pytest.mark.parametrize("defaulting_share", [0.2, 0.8])
def test_defaulters_are_found_on_days_that_the_audit_never_saw(small, defaulting_share):
    days_kw = forecast_errors_kw(small, model().sample("unseen", Batch(0, 200))).transpose(1, 0, 2)
    detected, accused = rates(small, days_kw, defaulting_share)
    assert detected >= 0.95 and accused <= 0.05


def test_the_real_day_from_a_file(small, tmp_path):
    honest_kw = meter_power_kw(small, "confirmed_meter_kw") + forecast_errors_kw(
        small, model().recorded()
    )
    honest = audited(small, wide(small, honest_kw), tmp_path).homes
    halved = audited(small, wide(small, honest_kw - change(small) / 2), tmp_path).homes
    large = honest["requested_kwh"] >= LARGE_KWH
    print(honest["verdict"].value_counts(), halved["verdict"][large].value_counts())
    assert honest["requested_kwh"].tolist() == pytest.approx(small.homes["shifted_kwh"], abs=0.01)
    assert large.any() and "fell short" not in set(honest["verdict"])
    assert set(halved["verdict"][large]) == {"fell short"}
    assert (honest["delivered_share"] - halved["delivered_share"])[large].between(0.49, 0.51).all()


def test_a_cloud_over_all_homes_is_not_a_default():
    """Alone, a home with 1 kW of weather in the only step cannot be judged; with others it can."""
    weather = np.random.default_rng(0).standard_normal((1, 100, 1))
    scenarios_kw = weather + 0.05 * np.random.default_rng(1).standard_normal((20, 100, 1))
    observations = [
        observe(np.array([-1.0]), np.array([2.0 * (h == 0)]), np.zeros(1)) for h in range(20)
    ]
    alone = DeliveryEstimator(scenarios_kw[:1]).estimate(observations[:1])
    together = DeliveryEstimator(scenarios_kw).estimate(observations)
    assert alone.share[0] == pytest.approx(0.5) and alone.standard_error[0] == pytest.approx(
        0.5, abs=0.05
    )
    assert together.share[0] == pytest.approx(1, abs=0.05) and together.standard_error[0] < 0.2


@given(st.floats(-1, 2), st.integers(1, 4), st.integers(0, 100))
def test_without_noise_the_share_is_exact_at_any_meter_interval(share, steps, seed):
    rng = np.random.default_rng(seed)
    change_kw, scenarios_kw = rng.normal(size=12), rng.normal(size=(1, 30, 12))
    rows = np.arange(12) // steps
    read_kw = pd.Series(share * change_kw).groupby(rows).transform("mean").to_numpy()
    estimate = DeliveryEstimator(scenarios_kw).estimate(
        [observe(read_kw - change_kw, change_kw, rows)]
    )
    assert estimate.share[0] == pytest.approx(share, abs=1e-9)


@pytest.mark.parametrize("three_phase", [False, True])
def test_the_feeder_under_the_default_power_is_the_studys_before(tmp_path, three_phase):
    events = [{"kind": "slack_voltage", "vm_pu": 1.025, "start": "12:00", "end": "14:00"}]
    case = lane_case(events=events, grid={"three_phase": three_phase}, limits={"max_vm_pu": 1.04})
    case["horizon"] |= {"start": "2016-08-25T08:00", "steps": 3}
    case["homes"] = {"all": {"pv": {"kwp": 17.5}, "battery": BATTERY}}
    case["overrides"] = {"house 1": {"phase": "b", "pv": {"kwp": 3.5}, "battery": False}}
    study = run_lane(case)
    assert study.summary["before"]["max_vm_pu"] > study.summary["after"]["max_vm_pu"] + 1e-3
    audit = audited(study, wide(study, meter_power_kw(study, "default_meter_kw")), tmp_path)
    for key, value in audit.summary["measured"].items():
        assert value == pytest.approx(
            study.summary["before"][key], rel=1e-4, abs=1e-3 * ("percent" in key)
        ), key
    before = study.violations.query("stage == 'before'")
    assert audit.violations["element"].tolist() == before["element"].tolist() != []


def test_gaps_strangers_and_noise(small, tmp_path):
    frame = wide(small, meter_power_kw(small, "confirmed_meter_kw"))
    absent, patchy, noisy, fine = small.homes.nlargest(4, "shifted_kwh")["home"]
    frame = frame.rename(columns={absent: "stranger"})
    frame.loc[frame.index[3:], patchy] = np.nan
    frame[noisy] += np.random.default_rng(0).normal(0, 30, len(frame))
    audit = audited(small, frame, tmp_path)
    verdict = audit.homes.set_index("home")["verdict"]
    assert verdict[[absent, patchy, noisy, fine]].tolist() == [
        *("no data", "no data", "cannot tell", "delivered")
    ]
    assert (verdict == "not asked").tolist() == (small.homes["shifted_kwh"] == 0).tolist()
    assert "Not homes of the study: 'stranger'." in audit.summary["notices"]
    with pytest.raises(InputError, match="none of the study's homes"):
        audited(small, frame.add_prefix("x"), tmp_path)
    with pytest.raises(InputError, match="the readings run from 2016-08-28"):
        audited(small, frame.shift(3, "D"), tmp_path)


def test_the_command_reads_a_long_file_and_leaves_the_results(
    small, small_folder, tmp_path, monkeypatch
):
    def contents():
        return {path: path.read_bytes() for path in small_folder.rglob("*") if path.is_file()}

    net_kw, before = small.meters["default_meter_kw"], contents()
    long = small.meters[["time", "home"]].assign(
        import_kw=net_kw.clip(lower=0), export_kw=(-net_kw).clip(lower=0)
    )
    write_csv(long, tmp_path / "long.csv")
    arguments = ["audit", small_folder, tmp_path / "long.csv", "--out"]
    assert command(monkeypatch, *arguments, small_folder) == 2
    assert command(monkeypatch, *arguments, tmp_path / "out") == 1
    assert contents() == before and (tmp_path / "out/audit.html").exists()
    shares = read_csv(tmp_path / "out/audit.csv")["delivered_share"].dropna()
    assert len(shares) == small.summary["changed_homes"] and (shares.abs() < 0.01).all()
    summary = json.loads((tmp_path / "out/audit.json").read_text())
    assert summary["measured"]["violations"] == small.summary["before"]["violations"]
