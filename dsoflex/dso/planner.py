"""The planning of one zone: the inner problem, the outer loop, and what to ask next."""

import numpy as np

from dsoflex.dso.bands import rooms_kw
from dsoflex.dso.dispatch import Choice, Menu, swarm_choice
from dsoflex.dso.method import Method
from dsoflex.dso.opf import Fixed, Opf, Solution
from dsoflex.dso.options import Mix, Options
from dsoflex.dso.zone import CAUTIOUS, Zone

_GAP = 0.01
"""Choosing one option for each home may lose this share of the flexibility's value."""
_PROMISING = 0.5
"""A home at rest is sent a band if a kW there is worth this much of a kW at a typical busy one."""


class Planner:
    def __init__(
        self, zone: Zone, homes: list[Options], method: Method, rng: np.random.Generator
    ) -> None:
        self.zone, self.homes, self._method, self._rng = zone, homes, method, rng
        self.opf = Opf(zone)
        self.change_kw = np.zeros((len(homes), len(zone.p_kw)))
        """The plan so far, which may blend options."""
        self.cost = np.inf
        """Of that plan: the price of its relief, plus its shifted energy."""
        self.value = 0.0
        """What its flexibility is worth, in the same unit."""
        self.shifted_kwh = self.relief_kwh = 0.0
        self._weights = [np.eye(len(home.x_kw))[0] for home in homes]
        self._prices = np.zeros_like(self.change_kw)
        self._short = False

    @property
    def idle(self) -> bool:
        """Nothing can be asked, or nothing needs to be."""
        if not any(home.open for home in self.homes):
            return True
        resting = all(home.standing == 0 for home in self.homes)
        change_kw = np.array([home.change_kw[0] for home in self.homes])
        excess = self.zone.excess(self.zone.at_points(change_kw)) + self.zone.margin
        return resting and excess.max(initial=0) <= 0

    def improve(self) -> None:
        """Plans again on all that is known."""
        if self._method.name == "epso":
            self._adopt(self._by_swarm(self._heaviest(), untested=False))
            return
        mix = Mix(self.homes)
        found = self.opf.solve(mix)
        self._weights, self._prices, self.value = mix.weights, found.prices, mix.value(found.prices)
        pairs = zip(self.homes, mix.weights, strict=True)
        self._note(found, sum(weights @ home.shifted_kwh(home.x_kw) for home, weights in pairs))

    def choose(self, *, untested: bool) -> list[Choice]:
        """One trajectory for each home."""
        method = self._method
        if method.name == "epso":
            return self._by_swarm(self._heaviest(), untested=untested)
        mix = Mix(self.homes, gap=_GAP * self.value)
        self.opf.solve(mix, iterations=3, priced=False)
        picks = [int(np.argmax(weights)) for weights in mix.weights]
        inner = [Choice(h.x_kw[k], h.change_kw[k], k) for h, k in zip(self.homes, picks, strict=True)]
        if method.name == "opf":
            return inner
        outer = self._by_swarm(picks, untested=untested)
        if [choice.option for choice in outer] == picks:
            return inner
        # The swarm's score only estimates the relief; the OPF has the last word.
        return min(inner, outer, key=self._true_cost)

    def bands(self, tighten: float) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The lower and upper edge for each home that is worth asking.

        With `tighten` 0 the bands only turn blends into trajectories.
        """
        is_open = np.array([home.open for home in self.homes])
        asked = is_open & (np.abs(self.change_kw).max(axis=1) > 1e-3)
        worth = np.abs(self._prices).sum(axis=1)
        if self._short or not asked.any():
            asked = is_open
        elif tighten:
            asked |= is_open & (worth >= _PROMISING * np.median(worth[asked]))
        below_kw, above_kw = rooms_kw(self.zone, self.change_kw, asked, tighten)
        edges = {}
        for h in np.flatnonzero(asked).tolist():
            home, weights = self.homes[h], self._weights[h]
            planned_kw = weights @ home.x_kw[: len(weights)]
            lower_kw, upper_kw = planned_kw - below_kw[h], planned_kw + above_kw[h]
            default_kw = home.offer.default_kw
            if ((default_kw < lower_kw - 1e-3) | (default_kw > upper_kw + 1e-3)).any():
                edges[h] = (lower_kw, upper_kw)
        return edges

    def _heaviest(self) -> list[int]:
        pairs = zip(self.homes, self._weights, strict=True)
        return [int(np.argmax(weights)) if home.open else 0 for home, weights in pairs]

    def _by_swarm(self, seed: list[int], *, untested: bool) -> list[Choice]:
        zone, asked = self.zone, np.array([home.open for home in self.homes])
        below_kw, above_kw = rooms_kw(zone, np.zeros_like(self.change_kw), asked, 0.0)
        wishes_kw = above_kw.clip(max=0) - below_kw.clip(max=0)
        menus = [
            Menu(home, wish_kw, k, untested=untested and self._method.untested_share > 0)
            for home, wish_kw, k in zip(self.homes, wishes_kw, seed, strict=True)
        ]
        return swarm_choice(zone, menus, seed, self._method, self._rng)

    def _adopt(self, choices: list[Choice]) -> None:
        pairs = list(zip(self.homes, choices, strict=True))
        self._weights = [np.eye(len(home.x_kw))[choice.option] for home, choice in pairs]
        self._note(*self._relief_and_shift(choices))
        self.value = self.cost

    def _note(self, found: Solution, shifted_kwh: float) -> None:
        self.change_kw, self._short = found.change_kw, found.needs_relief
        hours = self.zone.feeder.horizon.hours
        self.cost = found.relief_cost(hours) + shifted_kwh
        self.shifted_kwh = float(shifted_kwh)
        self.relief_kwh = float(np.abs(found.relief_kw[CAUTIOUS]).sum() * hours)

    def _relief_and_shift(self, choices: list[Choice]) -> tuple[Solution, float]:
        change_kw = np.array([choice.change_kw for choice in choices])
        pairs = zip(self.homes, choices, strict=True)
        shifted_kwh = sum(float(home.shifted_kwh(choice.x_kw)) for home, choice in pairs)
        return Opf(self.zone).solve(Fixed(change_kw)), shifted_kwh

    def _true_cost(self, choices: list[Choice]) -> float:
        found, shifted_kwh = self._relief_and_shift(choices)
        return found.relief_cost(self.zone.feeder.horizon.hours) + shifted_kwh
