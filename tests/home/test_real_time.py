"""A home that follows limits at its meter, against the plain simulation."""

import numpy as np
import pytest
from dsoflex.home.real_time import Control, MeterLimits, operate, plan_reserves
from hypothesis import given
from hypothesis import strategies as st

from tests.support.homes import HOURS, MIXES, Example

SCHEDULED_MIXES = [mix for mix in MIXES if mix and "pv_first" not in mix]


def following(example, limits, *, prepared=True):
    """The operation, and the meter's power [scenario, step]."""
    net_kw = example.net_kw
    reserves = plan_reserves(example.home, limits) if prepared else None
    operation = operate(example.home, net_kw, (-net_kw).clip(0), Control(limits, reserves))
    return operation, net_kw + operation.devices_kw.sum(axis=1) + operation.curtailed_kw


@given(st.sampled_from(SCHEDULED_MIXES), st.integers(0, 10**6))
def test_whatever_the_envelope_comfort_holds_and_export_stays_inside(mix, seed):
    rng = np.random.default_rng(seed)
    example = Example(mix, HOURS, scenarios=3)
    limits = MeterLimits(rng.choice([0.0, 1, 4, 20], 24), rng.choice([0.0, 0.5, 20], 24))
    operation, meter_kw = following(example, limits)
    assert all(example.holds(schedule) for schedule in operation.devices_kw)
    assert (-meter_kw <= limits.export_kw + 1e-4).all()
    for schedule, end_states in zip(operation.devices_kw, operation.end_states, strict=True):
        for (name, run), state in zip(example.runs(schedule).items(), end_states, strict=True):
            assert name == "vehicle" or run.states[-1] == pytest.approx(state)


def test_left_alone_only_the_battery_reacts():
    example = Example("heater pump vehicle battery", HOURS)
    operation, _ = following(example, MeterLimits(), prepared=False)
    assert operation.devices_kw[:, :-1] == pytest.approx(
        np.tile(example.home.default[:-1], (10, 1, 1)), abs=1e-5
    )
    assert not operation.curtailed_kw.any()
    rest_kw = example.net_kw + operation.devices_kw[:, :-1].sum(axis=1)
    assert (operation.devices_kw[:, -1] * rest_kw <= 1e-9).all()


def test_a_battery_keeps_room_for_a_tight_afternoon():
    example = Example("battery", HOURS)
    limits = MeterLimits(
        np.full(24, np.inf), np.where(np.isin(np.arange(24), (13, 14)), 0.3, np.inf)
    )
    surprised, _ = following(example, limits, prepared=False)
    prepared, _ = following(example, limits)
    assert prepared.curtailed_kw.sum() < 0.25 * surprised.curtailed_kw.sum()


def test_a_car_charges_early_enough_for_a_tight_night():
    example = Example("pump vehicle", HOURS)
    limits = MeterLimits(np.full(24, 4.5), np.full(24, np.inf))
    _, meter_kw = following(example, limits)
    assert (example.net_kw + example.home.default.sum(axis=0)).max() > 8
    assert meter_kw.max() <= 4.5 + 1e-4
