"""A network with the forecasts of its injections: expected, recorded, or in joint scenarios."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsoflex.grid.powerflow.feeder import Feeder
from dsoflex.simulation.network import Network, RealisedPower
from dsoflex.study.inputs.injections import Injection
from dsoflex.study.inputs.sampling import Batch, sample_injections


@dataclass(frozen=True)
class ScenarioModel(Network):
    """A feeder, or one subnetwork of it, with the forecasts of its injections."""

    injections: Sequence[Injection]
    seed: int

    @cached_property
    def subnetworks(self) -> list["ScenarioModel"]:
        """The parts that no event ever joins."""
        return [self._within(feeder) for feeder in self.feeder.subnetworks()]

    @cached_property
    def expected(self) -> RealisedPower:
        """The mean of the forecasts, [step, ...]."""
        # On a copy, or else the two would keep each other's arrays alive until a collection.
        return copy.copy(self).power(injection.mean_kw for injection in self.injections)

    def recorded(self) -> RealisedPower | None:
        """The power that came, [step, ...], if every meter covers it and any was recorded."""
        forecasts = [injection.forecast for injection in self.injections]
        if any(forecast.actual is None for forecast in forecasts):
            return None
        if not any(forecast.is_recorded for forecast in forecasts):
            return None
        return self.power(part.scale * part.forecast.actual for part in self.injections)

    def sample(self, purpose: str, batch: Batch) -> RealisedPower:
        """Joint scenarios [scenario, step, ...]. Different purposes get independent ones."""
        return self.power(sample_injections(self.injections, self.seed, purpose, batch))

    def deviations_beside_homes(self, power: RealisedPower) -> tuple[np.ndarray, np.ndarray]:
        """The kW of all sites but the homes, and the kvar of all, beyond the expected.

        Both are [scenario, step, point].
        """
        deviation_kw = power.injections_kw - self.expected.injections_kw.astype(np.float32)
        is_unmetered = self.to_sites.targets >= len(self.device_points)
        dp_kw = self.to_points_kw.summed(deviation_kw * is_unmetered)
        return dp_kw, self.to_points_kvar.summed(deviation_kw)

    def _within(self, feeder: Feeder) -> "ScenarioModel":
        points = set(feeder.points)
        injections = [inside for inside in self.injections if inside.shares[0][0] in points]
        homes = {home: point for home, point in self.device_points.items() if point in points}
        return ScenarioModel(feeder, injections, homes, self.seed)
