"""What the DSO learns from a round's responses, and the record of all rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsoflex.dso.plan import SubnetworkPlan
from dsoflex.exchange.messages import Request, Response

_ROUND_COLUMNS = [
    *("round", "trajectory_requests", "accepted", "band_requests", "dropped_out"),
    *("planned_shifted_kwh", "planned_relief_kwh"),
]


class Exchange(NamedTuple):
    request: Request
    response: Response | None
    """None stands for silence, or for a message that was refused."""

    @property
    def asks_for_trajectory(self) -> bool:
        return self.request.trajectory_kw is not None

    @property
    def commits(self) -> bool:
        """Only an accepted trajectory request is an order."""
        accepted = self.response is not None and self.response.status == "accepted"
        return self.asks_for_trajectory and accepted


@dataclass(frozen=True)
class Round:
    exchanges: Sequence[Exchange]
    dropped_out: dict[str, str]
    """The homes that left in it, and how."""
    planned_shifted_kwh: float
    """Of the plan that its requests came from."""
    planned_remedial_kwh: float

    @property
    def trajectory_requests(self) -> int:
        return sum(exchange.asks_for_trajectory for exchange in self.exchanges)

    @property
    def accepted(self) -> int:
        return sum(exchange.commits for exchange in self.exchanges)


def learn(
    plans: Sequence[SubnetworkPlan], exchanges: Sequence[Exchange]
) -> tuple[list[SubnetworkPlan], Round]:
    """The plans with every answer as a candidate, and the round's record."""
    homes = {home.offer.home: home for plan in plans for home in plan.homes}
    dropped_out: dict[str, str] = {}
    for exchange in exchanges:
        request, response = exchange
        name = request.home
        home = homes[name]
        if response is None:
            # It keeps its last agreement.
            dropped_out.setdefault(name, "gave no valid answer")
        elif response.status == "declined" or response.trajectory_kw is None:
            homes[name] = home.at_default()
            dropped_out[name] = "declined"
        else:
            x_kw = response.trajectory_kw
            homes[name] = home.with_answer(x_kw, response.meter_kw, commits=exchange.commits)
            wanted_kw = request.trajectory_kw
            if wanted_kw is not None and not exchange.commits:
                homes[name] = homes[name].with_counter_offer(wanted_kw, x_kw)
            was_certified = wanted_kw is not None and home.position_of(wanted_kw) is not None
            if was_certified and not exchange.commits:
                dropped_out.setdefault(name, "went back on a trajectory that they had certified")
    for name in dropped_out:
        homes[name] = homes[name].closed()
    this_round = Round(
        exchanges,
        dropped_out,
        planned_shifted_kwh=sum(plan.shifted_kwh for plan in plans),
        planned_remedial_kwh=sum(plan.remedial_kwh for plan in plans),
    )
    plans = [replace(plan, homes=[homes[name] for name in plan.subnetwork.homes]) for plan in plans]
    return plans, this_round


@dataclass(frozen=True)
class Record:
    """All that was said in a negotiation."""

    rounds: Sequence[Round]

    @property
    def messages(self) -> list[Request | Response]:
        """Each request, followed by its response if it has one."""
        return [message for exchange in self._exchanges for message in exchange if message]

    @property
    def requested_kw(self) -> dict[str, np.ndarray]:
        """The last trajectory [step] that each home was asked for."""
        requests = [exchange.request for exchange in self._exchanges]
        return {r.home: r.trajectory_kw for r in requests if r.trajectory_kw is not None}

    @property
    def under_order(self) -> set[str]:
        """The homes whose last accepted trajectory stands: not released, and not declined since."""
        stands = {}
        for exchange in self._exchanges:
            request, response = exchange
            if exchange.commits or (response and response.status == "declined"):
                stands[request.home] = exchange.commits and not request.release
        return {name for name in stands if stands[name]}

    @property
    def dropped_out(self) -> dict[str, str]:
        """The homes that left, and how."""
        return {name: how for past in self.rounds for name, how in past.dropped_out.items()}

    @property
    def first_round_accepted_share(self) -> float | None:
        """Of the homes that were asked for a trajectory other than their default."""
        asked = self.rounds[0].trajectory_requests if self.rounds else 0
        return round(self.rounds[0].accepted / asked, 4) if asked else None

    def table(self) -> pd.DataFrame:
        """`rounds.csv`."""
        rows = [
            (
                number,
                past.trajectory_requests,
                past.accepted,
                len(past.exchanges) - past.trajectory_requests,
                len(past.dropped_out),
                past.planned_shifted_kwh,
                past.planned_remedial_kwh,
            )
            for number, past in enumerate(self.rounds, start=1)
        ]
        return pd.DataFrame(rows, columns=_ROUND_COLUMNS).round(3)

    @property
    def _exchanges(self) -> list[Exchange]:
        return [exchange for past in self.rounds for exchange in past.exchanges]
