"""What homes that react to load and sun draw in each scenario, by their offers alone."""

import math
from typing import NamedTuple, Self

import numpy as np
from numba import njit

from dsoflex.exchange.messages import Offer

_BRIGHT_SHARE = 0.04
"""About the share of the scenarios that lies beyond one step's safety margin."""
_LEAST_EXPORT_KW = 1e-3


def drawn_kw(offer: Offer, x_kw: np.ndarray | None, net_kw: np.ndarray) -> np.ndarray:
    """What a home's devices draw, [scenario, step].

    Args:
        offer: The home's.
        x_kw: The trajectory that it has confirmed, [step]; None if it is left alone.
        net_kw: Its load less PV, [scenario, step].
    """
    if x_kw is None and (own := offer.self_consumption):
        usual_kw = expected_kw(offer)
        bounds = (own.more_kw, own.less_kw, own.more_kwh, own.less_kwh)
        return usual_kw + _strayed_kw(net_kw + usual_kw, *bounds, offer.horizon.hours)
    x_kw = offer.default_kw if x_kw is None else x_kw
    return x_kw + (kept_kw(offer, x_kw, net_kw) if offer.reaction else np.zeros(net_kw.shape))


def expected_kw(offer: Offer) -> np.ndarray:
    """What the home expects its devices to draw by default, [step]."""
    return offer.default_kw + (offer.reaction.expected_kw if offer.reaction else 0)


@njit(cache=True, nogil=True)
def _strayed_kw(
    meter_kw: np.ndarray,
    more_kw: np.ndarray,
    less_kw: np.ndarray,
    more_kwh: np.ndarray,
    less_kwh: np.ndarray,
    hours: float,
) -> np.ndarray:
    """What `SelfConsumption` adds to a meter that would read `meter_kw[scenario, step]`."""
    strayed_kw = np.empty(meter_kw.shape)
    so_far_kwh = np.zeros(len(meter_kw))
    for t in range(meter_kw.shape[1]):
        for s in range(len(meter_kw)):
            kw = max(-meter_kw[s, t], (-less_kwh[t] - so_far_kwh[s]) / hours)
            kw = min(kw, (more_kwh[t] - so_far_kwh[s]) / hours)
            strayed_kw[s, t] = min(max(kw, -less_kw[t]), more_kw[t])
            so_far_kwh[s] += strayed_kw[s, t] * hours
    return strayed_kw


class BrightDays(NamedTuple):
    """The scenarios in which a reacting home exports the most, step by step.

    A plan must be judged in these. In the mean of all scenarios, load in the morning leaves room
    for surplus in the afternoon; on the days that break a limit, the room is gone by then.
    """

    offer: Offer
    net_kw: np.ndarray
    """Load less PV as the home would forecast it, [scenario, step]."""
    weights: np.ndarray
    """[scenario, step]. They sum to 1 in a step with export, and are 0 in the others."""

    @classmethod
    def of(cls, offer: Offer, forecast_kw: np.ndarray, net_kw: np.ndarray) -> Self:
        """From the DSO's forecast [step] and scenarios [scenario, step] of its load less PV."""
        own_net_kw = net_kw + forecast_gap_kw(offer, forecast_kw)
        taken_kw = np.maximum(offer.default_kw, 0) + kept_kw(offer, offer.default_kw, own_net_kw)
        export_kw = -(own_net_kw + taken_kw)
        count = math.ceil(_BRIGHT_SHARE * len(net_kw))
        is_bright = export_kw >= np.maximum(np.sort(export_kw, axis=0)[-count], _LEAST_EXPORT_KW)
        weights = is_bright / is_bright.sum(axis=0).clip(1)
        used = is_bright.any(axis=1)
        return cls(offer, own_net_kw[used].astype(np.float32), weights[used].astype(np.float32))

    def change_kw(self, x_kw: np.ndarray) -> np.ndarray:
        """What trajectories [..., step] change at the meter on these days, against the default."""
        default_kw = self.offer.default_kw
        more_kept_kw = kept_kw(self.offer, x_kw[..., None, :], self.net_kw)
        more_kept_kw -= kept_kw(self.offer, default_kw, self.net_kw)
        return x_kw - default_kw + np.einsum("...st,st->...t", more_kept_kw, self.weights)


def forecast_gap_kw(offer: Offer, forecast_kw: np.ndarray) -> np.ndarray:
    """How far a home's own forecast of its load less PV lies above the DSO's, [step]."""
    return offer.base_kw + offer.default_kw - expected_kw(offer) - forecast_kw


def kept_kw(offer: Offer, x_kw: np.ndarray, net_kw: np.ndarray) -> np.ndarray:
    """What a reacting home draws on top of the trajectory `x_kw`.

    `net_kw` is its load less PV. Both are [..., step], and are broadcast together. What the
    trajectory draws comes out of the surplus first; what it feeds in is no surplus.
    """
    reaction = offer.reaction
    assert reaction
    surplus_kw = -(net_kw + np.maximum(x_kw, 0))
    return _kept_kw(
        np.ascontiguousarray(surplus_kw.reshape(-1, x_kw.shape[-1])),
        reaction.gained_kwh,
        reaction.room_kwh,
        reaction.max_kw,
        offer.horizon.hours,
    ).reshape(surplus_kw.shape)


@njit(cache=True, nogil=True, error_model="numpy")
def _kept_kw(
    surplus_kw: np.ndarray,
    gained_kwh: np.ndarray,
    curve_kwh: np.ndarray,
    curve_kw: np.ndarray,
    hours: float,
) -> np.ndarray:
    kept = np.zeros_like(surplus_kw)
    for s in range(len(surplus_kw)):
        room_kwh = 0.0
        for t in range(len(gained_kwh)):
            room_kwh = min(room_kwh + gained_kwh[t], curve_kwh[-1])
            if surplus_kw[s, t] > 0 and room_kwh > 0:
                # As np.interp, which would allocate in each call.
                max_kw = curve_kw[0]
                for n in range(1, len(curve_kwh)):
                    if room_kwh >= curve_kwh[n]:
                        max_kw = curve_kw[n]
                    elif room_kwh > curve_kwh[n - 1]:
                        share = (room_kwh - curve_kwh[n - 1]) / (curve_kwh[n] - curve_kwh[n - 1])
                        max_kw += share * (curve_kw[n] - curve_kw[n - 1])
                kept[s, t] = min(surplus_kw[s, t], max_kw, room_kwh / hours)
                room_kwh -= kept[s, t] * hours
    return kept
