"""The all-knowing planner: the same OPF and margins, with every device known.

It is a relaxation, so no real plan does better: switched devices run at any power, and a
`pv_first` battery follows a schedule. It may not discharge a battery in a step in which PV would
be curtailed without control. That only burns PV in the battery's losses, which is curtailment by
another name.
"""

from collections.abc import Mapping

import numpy as np

from dsoflex.dso.opf import Fixed, Opf, Solution
from dsoflex.dso.options import Mix, Options
from dsoflex.dso.zone import Zone
from dsoflex.exchange.messages import Offer
from dsoflex.home.goal import Goal
from dsoflex.home.household import Home
from dsoflex.home.programme import Programme, add_store, total_power
from dsoflex.home.stepping import TOLERANCE
from dsoflex.study.workers import Workers

_ITERATIONS = 200


class AllKnowing(Mix):
    """Dantzig–Wolfe decomposition: each home's own programme answers the OPF's prices.

    It ends when all homes together could gain under 0.2 % more, which bounds its distance from
    the optimum. A home that is not in `homes` cannot move.
    """

    def __init__(
        self, zone: Zone, homes: Mapping[str, Home], may_discharge: np.ndarray, workers: Workers
    ) -> None:
        horizon, nothing = zone.feeder.horizon, np.zeros(len(may_discharge))
        # Trajectories are counted from the default here, so the default is zero.
        blank = Offer(home="any", horizon=horizon, base_kw=nothing, default_kw=nothing)
        super().__init__([Options(blank, offered=False) for _ in zone.homes])
        self._workers, self._half_hours = workers, horizon.hours / 2
        self._programmes = {
            h: _relaxed(homes[name], may_discharge)
            for h, name in enumerate(zone.homes)
            if name in homes
        }

    def widen(self, prices: np.ndarray) -> bool:
        def answer(h: int) -> None:
            programme, above, below = self._programmes[h]
            programme.cost[above] = self._half_hours + prices[h]
            programme.cost[below] = self._half_hours - prices[h]
            if (values := programme.solve_relaxed()) is not None:
                self._homes[h].learn(values[above] - values[below], None)

        # Where no price exceeds the cost of shifting, the default is the best answer.
        tempted = [h for h in self._programmes if np.abs(prices[h]).max() > self._half_hours]
        self._workers.map("All-knowing planner", answer, tempted)
        return super().widen(prices)


def yardstick(
    zone: Zone, homes: Mapping[str, Home], workers: Workers, *, burning: bool = False
) -> Solution:
    """`burning` lifts the rule against discharging while PV is curtailed."""
    opf = Opf(zone)
    uncontrolled = opf.solve(Fixed(np.zeros((len(zone.homes), len(zone.p_kw)))))
    if not (uncontrolled.needs_relief and zone.homes):
        return uncontrolled
    curtailing = (uncontrolled.relief_kw > 0).any(axis=(0, 2))
    return opf.solve(AllKnowing(zone, homes, ~curtailing | burning, workers), _ITERATIONS)


def _relaxed(home: Home, may_discharge: np.ndarray) -> tuple[Programme, np.ndarray, np.ndarray]:
    """The home's programme, and the columns of its change above and below the default."""
    programme, columns = Programme(), []
    default_kw = home.realised_kw(home.default).mean(axis=0)
    for store, own_kw in zip(home.stores, home.default, strict=True):
        steps = store.steps
        if store.takes_surplus:
            own_kw = default_kw - home.default[:-1].sum(axis=0)
        # Whatever the default discharges stays allowed, so that doing nothing is always feasible.
        floor_kw = np.where(may_discharge, steps["min_kw"], own_kw.clip(max=0))
        loose = store.changed(min_kw=floor_kw, low=steps["low"] - TOLERANCE)
        columns.append(at := add_store(programme, loose, exact=False))
        if store.reversible:
            both_ways = [(1 / steps["max_kw"], at.up), (-1 / steps["min_kw"], at.down)]
            programme.rows(both_ways, upper=1)
    above, below = Goal.nearest(default_kw).add_change(programme, total_power(columns))
    for store, at in zip(home.stores, columns, strict=True):
        if store.reversible:
            # True of every real schedule. It stops charging and discharging at once for free.
            others = total_power([other for other in columns if other is not at])
            programme.rows([(1, below), (-1, at.down), *others], lower=default_kw.clip(max=0))
    return programme, above, below
