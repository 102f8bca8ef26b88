"""Homes that follow limits at their meters, against the plain simulation."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsoflex.dso.homes.reaction import drawn_kw
from dsoflex.home.offer.builder import default_offer
from dsoflex.simulation.fleet import Fleet
from dsoflex.simulation.strategies.day_ahead import plan_reserves
from dsoflex.simulation.strategy import MeterLimits, Setpoint
from tests.support.homes import HOURS, MIXES, Example, ask, band

SCHEDULED_MIXES = [mix for mix in MIXES if mix and "pv_first" not in mix]


def advanced(example, **told):
    net_kw = example.net_kw[..., None]
    fleet = Fleet({"home": example.home}, ["home"], 24)
    run = fleet.start(net_kw, (-net_kw).clip(0), [Setpoint("home", **told)])
    run.advance(range(24))
    return run


def following(example, limits, *, prepared=True):
    """What the home did, and the meter's power [scenario, step]."""
    reserves = plan_reserves(example.home, limits) if prepared else None
    run = advanced(example, limits=limits, reserves=reserves)
    operation = SimpleNamespace(
        devices_kw=run.device_kw.swapaxes(1, 2),
        curtailed_kw=run.curtailed_kw[..., 0],
        end_states=run.states[0].T,
    )
    return operation, example.net_kw + operation.devices_kw.sum(axis=1) + operation.curtailed_kw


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


@given(st.integers(0, 10**6))
def test_homes_advance_together_and_step_by_step_as_each_does_alone_in_one_go(seed):
    rng = np.random.default_rng(seed)
    examples = {str(n): Example(mix, HOURS) for n, mix in enumerate(rng.choice(MIXES, 3))}
    limits = MeterLimits(*rng.choice([0.5, 3, np.inf], 4))
    net_kw = np.stack([example.net_kw for example in examples.values()], axis=-1)
    fleet = Fleet({name: example.home for name, example in examples.items()}, list(examples), 24)
    together = fleet.start(net_kw, (-net_kw).clip(0))
    for step in range(24):
        together.advance(range(step, step + 1), limits)
    for site, (name, example) in enumerate(examples.items()):
        alone = advanced(example, limits=limits)
        assert np.array_equal(together.device_kw[..., fleet.rows[name]], alone.device_kw)
        assert np.array_equal(together.curtailed_kw[..., site], alone.curtailed_kw[..., 0])


def test_dimming_comes_before_comfort_and_an_import_limit_does_not():
    example = Example("pump vehicle", HOURS)
    dimmed = advanced(example, limits=MeterLimits(devices_kw=0.2))
    assert (dimmed.site_kw[..., 0] <= 0.2 + (-example.net_kw).clip(0) + 1e-4).all()
    assert not example.holds(dimmed.device_kw[0].T)
    assert example.holds(advanced(example, limits=MeterLimits(import_kw=0.2)).device_kw[0].T)


def test_a_pv_first_battery_runs_a_schedule_as_its_home_foresaw():
    example = Example("heater pv_first", HOURS)
    hems = example.hems()
    evening = HOURS.clock_hours >= 19
    schedule = hems.schedule_for(ask(hems, upper_kw=band(-0.5, evening)).trajectory_kw)
    run = advanced(example, schedule_kw=schedule, no_surplus=example.home.no_surplus)
    assert run.site_kw[..., 0] == pytest.approx(example.home.realised_kw(schedule), abs=1e-4)
    assert np.ptp(run.site_kw, axis=0).max() > 0.1


@pytest.mark.parametrize("mix", ["battery", "heater pump vehicle battery", "heater pv_first"])
def test_an_offer_tells_most_of_what_its_home_does_when_left_alone(mix):
    example = Example(mix, HOURS, scenarios=100)
    offer = default_offer(example.home)
    true_kw = advanced(example).site_kw[..., 0]
    told_kw = drawn_kw(offer, None, example.net_kw)
    held_kw = drawn_kw(offer, offer.default_kw, example.net_kw)
    assert np.abs(told_kw - true_kw).mean() < 0.4 * np.abs(held_kw - true_kw).mean()
