"""What the homes' devices do: by default, as confirmed, and as delivered."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dsoflex.case.schema import Misbehaviour
from dsoflex.dso.homes.reaction import drawn_kw, forecast_gap_kw
from dsoflex.exchange.messages import Offer
from dsoflex.home.model.home import Home
from dsoflex.study.coordination.participants import Participants
from dsoflex.study.coordination.planning import Plan
from dsoflex.study.inputs.setup import Setup


@dataclass(frozen=True)
class Dispatch:
    """What every home's devices do, under the home's name."""

    devices_kw: dict[str, np.ndarray]
    """Expected power beyond the base load, [step]."""
    schedules: dict[str, np.ndarray]
    """Of the homes whose devices the case describes, [device, step]."""
    called: frozenset[str] = frozenset()
    """The homes that run their schedule or trajectory. The others expect to, but are left alone."""
    trajectories_kw: dict[str, np.ndarray] = field(default_factory=dict)
    """Of the real homes, whose devices the case does not describe, [step]."""
    offers: dict[str, Offer] = field(default_factory=dict)
    """Of those homes."""

    @property
    def called_schedules(self) -> dict[str, np.ndarray]:
        return {name: kw for name, kw in self.schedules.items() if name in self.called}

    def real_homes_kw(
        self, homes: Mapping[str, Home], net_kw: Mapping[str, np.ndarray], *, recorded: bool
    ) -> dict[str, np.ndarray]:
        """What the real homes' devices draw by their offers, on `net_kw[scenario, step]`.

        Scenarios are the DSO's, and are moved to the home's own forecast. `recorded` power is not.
        """
        devices_kw = {}
        for name in self.offers.keys() & net_kw.keys():
            offer = self.offers[name]
            x_kw = self.trajectories_kw[name] if name in self.called else None
            if recorded:
                devices_kw[name] = drawn_kw(offer, x_kw, net_kw[name])
            elif offer.reaction or x_kw is None:
                gap_kw = forecast_gap_kw(offer, homes[name].expected_kw)
                devices_kw[name] = gap_kw + drawn_kw(offer, x_kw, net_kw[name] + gap_kw)
            else:
                devices_kw[name] = self.devices_kw[name]
        return devices_kw


class Dispatches(NamedTuple):
    default: Dispatch
    confirmed: Dispatch
    delivered: Dispatch

    def by_stage(self) -> dict[str, Dispatch]:
        """Under the names that the results use."""
        return {"before": self.default, "after": self.delivered}


def uncontrolled(homes: Mapping[str, Home]) -> Dispatch:
    """Every home is left alone, and makes no offer."""
    return Dispatch(
        {name: home.realised_kw(home.default).mean(axis=0) for name, home in homes.items()},
        {name: home.default for name, home in homes.items()},
    )


def deliver(
    setup: Setup, participants: Participants, offers: Mapping[str, Offer], plan: Plan
) -> Dispatches:
    """Homes deliver what they confirmed, unless the case scripts them to fail."""
    simulated = participants.simulated
    known = {*simulated, *participants.without_offer}
    default = Dispatch(
        plan.default_devices_kw,
        {name: home.default for name, home in setup.homes.items() if name in known},
        offers={name: offer for name, offer in offers.items() if name not in known},
    )
    agreed = {
        name: hems.schedule_for(plan.confirmed_kw[name])
        for name, hems in simulated.items()
        if plan.shifted_kwh[name]
    }
    confirmed = Dispatch(
        {name: kw + plan.change_kw[name] for name, kw in default.devices_kw.items()},
        default.schedules | agreed,
        plan.called,
        {name: plan.confirmed_kw[name] for name in default.offers},
        default.offers,
    )
    devices_kw = dict(confirmed.devices_kw)
    schedules = dict(confirmed.schedules)
    for name, misbehaviour in setup.misbehaving.items():
        if name in simulated and misbehaviour.fails_to_deliver and plan.change_kw[name].any():
            home = simulated[name].home
            schedules[name] = spoilt_schedule(home, confirmed.schedules[name], misbehaviour)
            devices_kw[name] = home.realised_kw(schedules[name]).mean(axis=0)
    return Dispatches(
        default, confirmed, replace(confirmed, devices_kw=devices_kw, schedules=schedules)
    )


def spoilt_schedule(home: Home, confirmed: np.ndarray, misbehaviour: Misbehaviour) -> np.ndarray:
    """The home cuts or delays its change from the default, as far as its own limits let it."""
    change_kw = confirmed - home.default
    if misbehaviour.kind == "partial":
        change_kw = misbehaviour.delivered_share * change_kw
    else:
        steps = np.arange(change_kw.shape[1])
        delayed = steps - misbehaviour.delay_minutes / home.horizon.step_minutes
        change_kw = np.array(
            [np.interp(delayed, np.r_[-1, steps], np.r_[0, kw]) for kw in change_kw]
        )
    return home.repair((home.default + change_kw)[None])[0]
