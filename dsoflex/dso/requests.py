"""What the DSO asks of one subnetwork's homes in a round."""

import hashlib
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dsoflex.dso.bands import Band, bands_around, bands_at_prices, probing_bands
from dsoflex.dso.homes.candidates import Pick
from dsoflex.dso.method import Method
from dsoflex.dso.plan import SubnetworkPlan
from dsoflex.dso.planner import epso_picks, rounded_picks, with_picks
from dsoflex.dso.sparing import searched_around, with_fewer_homes
from dsoflex.dso.swarm import Burden
from dsoflex.exchange.messages import Offer, Request

_OPEN_KW = 1e4
"""No home comes near this, so an edge beyond it is left open."""
_FIRST_STRETCH = 0.2
"""Round 2 asks for this share less and more than the plan, and later rounds for ever less."""


class Phase(Enum):
    EXPLORING = auto()
    """Bands ask for other trajectories than the plan has."""
    SETTLING = auto()
    """Bands at the plan itself turn its blends into trajectories."""
    CLOSING = auto()
    """Only certified trajectories are asked for."""


_SHIFT_ALLOWANCE = {Phase.EXPLORING: 3.0, Phase.SETTLING: 1.5, Phase.CLOSING: 1.0}
"""How many times the allowance for extra energy a plan may use, in the hope of cheaper answers."""
_RESERVE = {Phase.EXPLORING: 0.5, Phase.SETTLING: 1.0}
"""How many times a plan on the offers' models makes up for the last answers' shortfall."""


class Proposal(NamedTuple):
    requests: list[Request]
    change_kw: np.ndarray
    """The change at the meters that the requests aim at, [home, step]."""
    spared: frozenset[int] | None
    """As in `SubnetworkPlan`."""


def propose(plan: SubnetworkPlan, method: Method, number: int, phase: Phase) -> Proposal:
    """The requests of round `number`, from the best plan on what the homes have certified."""
    burden = Burden.beside(plan.shifted_kwh, plan.is_moved.sum(), method.extra_shift_share)
    if method.name == "hybrid" and (number > 1 or phase is Phase.CLOSING):
        plan = with_fewer_homes(plan, method, _SHIFT_ALLOWANCE[phase])

    sends_bands = method.bands and method.name != "surrogate" and phase is not Phase.CLOSING
    requests = []
    change_kw = plan.solution.change_kw
    if number == 1 or not sends_bands:
        picks = _picks(plan, method, phase, burden)
        requests += _trajectory_requests(plan, picks, number)
        if not sends_bands:
            change_kw = np.array([pick.change_kw for pick in picks])
    if sends_bands:
        bands = _bands(plan, number, phase)
        requests += [_band_request(plan.homes[band.home].offer, band, number) for band in bands]
    return Proposal(requests, change_kw, plan.spared)


def _picks(plan: SubnetworkPlan, method: Method, phase: Phase, burden: Burden) -> list[Pick]:
    """One trajectory for each home. In the closing round, each is one that it has certified."""
    is_closing = phase is Phase.CLOSING
    if method.name == "epso":
        return epso_picks(plan, method, untested=not is_closing)
    if method.name == "surrogate" and not is_closing:
        return _picks_by_model(plan, method, phase)
    if method.model_proposals and not is_closing:
        return plan.model_planner.picks(plan.subnetwork, plan.homes)[0]
    picks = rounded_picks(plan, plan.spared or frozenset())
    if plan.spared and with_picks(plan, picks, plan.solution).solution.needs_remedies:
        picks = rounded_picks(plan)
    # Where violations remain, every home is needed and the swarm has nothing to spare.
    if method.name == "opf" or not is_closing or plan.solution.needs_remedies:
        return picks
    return searched_around(plan, picks, plan.solution, burden, method)


def _picks_by_model(plan: SubnetworkPlan, method: Method, phase: Phase) -> list[Pick]:
    reserve = _RESERVE[phase]
    picks, solution = plan.model_planner.picks(plan.subnetwork, plan.homes, reserve=reserve)
    # The swarm would save a reserve away.
    if solution.needs_remedies or any(home.answers for home in plan.homes):
        return picks
    shifted_kwh = plan.shifted_by(picks)
    called = int(np.count_nonzero(shifted_kwh))
    burden = Burden.beside(shifted_kwh.sum(), called, method.extra_shift_share)
    return searched_around(plan, picks, solution, burden, method)


def _bands(plan: SubnetworkPlan, number: int, phase: Phase) -> list[Band]:
    if number == 1 and phase is Phase.EXPLORING:
        return probing_bands(plan)
    stretch = 0 if phase is Phase.SETTLING else _FIRST_STRETCH / (number - 1)
    at_prices = bands_at_prices(plan) if plan.solution.needs_remedies else []
    return at_prices + bands_around(plan, stretch)


def _trajectory_requests(plan: SubnetworkPlan, picks: list[Pick], number: int) -> list[Request]:
    """A home that has agreed to something, and is no longer needed, is released."""
    return [
        _request(home.offer, number, trajectory_kw=pick.x_kw, release=pick.candidate == 0)
        for home, pick in zip(plan.homes, picks, strict=True)
        if pick.candidate != home.committed
    ]


def hold_request(offer: Offer, number: int) -> Request:
    """Asks a home to run its default whatever comes, in place of its own control."""
    return _request(offer, number, trajectory_kw=offer.default_kw)


def _band_request(offer: Offer, band: Band, number: int) -> Request:
    lower_kw = band.lower_kw.round(3)
    upper_kw = np.maximum(band.lower_kw, band.upper_kw).round(3)
    lower = [kw if kw > -_OPEN_KW else None for kw in lower_kw.tolist()]
    upper = [kw if kw < _OPEN_KW else None for kw in upper_kw.tolist()]
    return _request(offer, number, lower_kw=lower, upper_kw=upper)


def _request(
    offer: Offer,
    number: int,
    *,
    trajectory_kw: np.ndarray | None = None,
    release: bool = False,
    lower_kw: list[float | None] | None = None,
    upper_kw: list[float | None] | None = None,
) -> Request:
    """Its id follows from its content, so an answer to any other request is seen to be stale."""
    request = Request(
        home=offer.home,
        round=number,
        horizon=offer.horizon,
        trajectory_kw=trajectory_kw,
        release=True if release and offer.self_consumption else None,
        lower_kw=lower_kw,
        upper_kw=upper_kw,
        meter_lower_kw=_at_meter(offer, lower_kw),
        meter_upper_kw=_at_meter(offer, upper_kw),
    )
    digest = hashlib.sha256(request.to_json().encode()).hexdigest()[:12]
    return request.model_copy(update={"id": f"{number}-{digest}"})


def _at_meter(offer: Offer, edge_kw: list[float | None] | None) -> list[float | None] | None:
    """Only for a home that has asked: any other may refuse a field that it does not know."""
    if edge_kw is None or not offer.wants_meter_band:
        return None
    pairs = zip(edge_kw, offer.base_kw.tolist(), strict=True)
    return [None if kw is None else round(kw + base_kw, 6) for kw, base_kw in pairs]
