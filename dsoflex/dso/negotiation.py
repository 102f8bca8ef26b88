"""The rounds of requests and responses.

Round 1 asks each home for a trajectory. Rounds before the last also send bands, whose answers
are new options. The last round asks only for trajectories that their homes have vouched for.
It comes at `max_rounds`, or sooner once a round of bands has gained less than 1 % of the
flexibility's value. If a home drops out in it, the others are asked again.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsoflex.dso.dispatch import Choice
from dsoflex.dso.method import Method
from dsoflex.dso.options import Options
from dsoflex.dso.planner import Planner
from dsoflex.exchange.messages import Request, Response

_SMALL_GAIN = 0.01
_FIRST_TIGHTENING = 0.3
_TIGHTENING_KEPT = 0.4

Ask = Callable[[list[Request]], list[Response | None]]
"""Sends a round's requests. None stands for silence, or for a message that was refused."""


@dataclass
class Record:
    """What was said, and a line of figures for each round."""

    messages: list[Request | Response] = field(default_factory=list)
    rounds: list[dict[str, Any]] = field(default_factory=list)
    requested_kw: dict[str, np.ndarray] = field(default_factory=dict)
    """The last trajectory that each home was asked for."""
    dropped: dict[str, str] = field(default_factory=dict)
    """The homes that dropped out, and how."""


def negotiate(
    planners: Sequence[Planner], ask: Ask, method: Method, review_margins: Callable[[], None]
) -> Record:
    """Leaves each home's confirmed trajectory as its `standing` option."""
    record, last_cost, settled = Record(), np.inf, False
    review_margins()
    while busy := [planner for planner in planners if not planner.idle]:
        number = len(record.rounds) + 1
        for planner in busy:
            planner.improve()
        if number < method.max_rounds and not settled:
            review_margins()
        cost, value = sum(p.cost for p in busy), sum(p.value for p in busy)
        closing = settled or number >= method.max_rounds
        stalled = last_cost - cost < _SMALL_GAIN * value
        settled, last_cost = closing or stalled or number + 1 >= method.max_rounds, cost
        asked: list[tuple[Options, Request]] = []
        for planner in busy:
            if closing or number == 1 or not method.bands:
                asked += _trajectory_requests(planner, planner.choose(untested=not closing), number)
            if method.bands and not closing:
                tighten = 0 if settled else _FIRST_TIGHTENING * _TIGHTENING_KEPT ** (number - 1)
                asked += _band_requests(planner, tighten, number)
        if not asked and closing:
            break
        settled |= not asked
        if asked and _exchange(asked, ask, record, planners) and closing:
            break
    return record


def _trajectory_requests(
    planner: Planner, choices: list[Choice], number: int
) -> list[tuple[Options, Request]]:
    return [
        (home, _request(home, number, trajectory_kw=choice.x_kw))
        for home, choice in zip(planner.homes, choices, strict=True)
        if choice.option != home.standing
    ]


def _band_requests(planner: Planner, tighten: float, number: int) -> list[tuple[Options, Request]]:
    asked = []
    for h, (lower_kw, upper_kw) in planner.bands(tighten).items():
        home = planner.homes[h]
        bounds = home.offer.bounds
        # An edge that the home cannot reach is left open.
        least_kw, most_kw = (bounds.min_kw, bounds.max_kw) if bounds else (-np.inf, np.inf)
        lower = [kw if kw > least else None for kw, least in np.broadcast(lower_kw.round(3), least_kw)]
        upper = [kw if kw < most else None for kw, most in np.broadcast(upper_kw.round(3), most_kw)]
        asked.append((home, _request(home, number, lower_kw=lower, upper_kw=upper)))
    return asked


def _request(home: Options, number: int, **content: Any) -> Request:
    """Its id follows from its content, so an answer to any other request is seen to be stale."""
    request = Request(home=home.offer.home, round=number, horizon=home.offer.horizon, **content)
    digest = hashlib.sha256(request.to_json().encode()).hexdigest()[:12]
    return request.model_copy(update={"id": f"{number}-{digest}"})


def _exchange(
    asked: list[tuple[Options, Request]], ask: Ask, record: Record, planners: Sequence[Planner]
) -> bool:
    """One round. True if every trajectory request was accepted."""
    requests = [request for _, request in asked]
    responses = ask(requests)
    accepted, leaving = 0, []
    for (home, request), response in zip(asked, responses, strict=True):
        record.messages += [request, response] if response else [request]
        wanted_kw = request.trajectory_kw
        if wanted_kw is not None:
            record.requested_kw[request.home] = wanted_kw
        if response is None or response.status == "declined" or response.trajectory_kw is None:
            # A home that declines runs its default; a silent one keeps its last agreement.
            home.standing = 0 if response else home.standing
            leaving.append((home, "declined" if response else "gave no valid answer"))
            continue
        vouched = wanted_kw is not None and np.abs(home.x_kw - wanted_kw).max(axis=1).min() < 1e-7
        option = home.add(response.trajectory_kw, response.meter_kw)
        home.pool.add(option)
        if wanted_kw is not None and response.status == "accepted":
            home.standing, accepted = option, accepted + 1
        elif vouched:
            leaving.append((home, "went back on a trajectory that it had vouched for"))
    for home, how in leaving:
        record.dropped.setdefault(home.offer.home, how)
        home.close()
    wanted = sum(request.trajectory_kw is not None for request in requests)
    record.rounds.append(
        {
            "round": requests[0].round,
            "trajectory_requests": wanted,
            "accepted": accepted,
            "band_requests": len(requests) - wanted,
            "dropped_out": len({home.offer.home for home, _ in leaving}),
            "planned_shifted_kwh": sum(planner.shifted_kwh for planner in planners),
            "planned_relief_kwh": sum(planner.relief_kwh for planner in planners),
        }
    )
    return accepted == wanted
