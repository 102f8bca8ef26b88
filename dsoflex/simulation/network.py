"""A feeder with its sites, and the load and PV that come at them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np
from numba import njit

if TYPE_CHECKING:
    from dsoflex.grid.powerflow.feeder import ConnectionPoint, Feeder


class Unit(Protocol):
    """A load or a generator that follows a series of its own, with q = tan_phi·p."""

    @property
    def owner(self) -> str: ...
    @property
    def shares(self) -> Sequence[tuple["ConnectionPoint", float]]: ...
    @property
    def tan_phi(self) -> float: ...
    @property
    def is_pv(self) -> bool: ...
    @property
    def rated_kw(self) -> float: ...


class Incidence(NamedTuple):
    """A sparse matrix: entry n adds `weights[n]` of column `sources[n]` to column `targets[n]`."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    target_count: int

    @classmethod
    def of(cls, entries: Iterable[tuple[int, int, float]], target_count: int) -> Self:
        sources, targets, weights = np.reshape([of for of in entries if of[2]], (-1, 3)).T
        return cls(sources.astype(int), targets.astype(int), weights.copy(), target_count)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """[..., target] from `values[..., source]`, in their precision."""
        rows = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
        sums = np.zeros((len(rows), self.target_count), values.dtype)
        _add_columns(rows, self.sources, self.targets, self.weights.astype(values.dtype), sums)
        return sums.reshape(*values.shape[:-1], self.target_count)


@njit(cache=True, nogil=True)
def _add_columns(
    rows: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    for row in range(len(rows)):
        for n in range(len(sources)):
            sums[row, targets[n]] += weights[n] * rows[row, sources[n]]


@dataclass(frozen=True)
class Network:
    """A feeder, or one subnetwork of it, with all that is connected to it."""

    feeder: "Feeder"
    injections: Sequence[Unit]
    """The uncontrolled loads and generators."""
    device_points: dict[str, "ConnectionPoint"]
    """Where each home's controllable devices are connected."""

    @cached_property
    def sites(self) -> list[str]:
        """The `site` axis: the homes, and then the other owners of injections."""
        owners = [injection.owner for injection in self.injections]
        return list(dict.fromkeys([*self.device_points, *owners]))

    @cached_property
    def point_of_home(self) -> np.ndarray:
        """For each of `device_points`, its position among the feeder's points."""
        return np.array([self._position[point] for point in self.device_points.values()], int)

    @cached_property
    def subnetwork_members(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """As the feeder's: the points and the constraints of each part that no event joins."""
        return self.feeder.subnetwork_members()

    @cached_property
    def pv_rating_kw(self) -> np.ndarray:
        """The rated power of the PV, [site, point]."""
        rated_kw = np.zeros((len(self.sites), len(self.feeder.points)))
        for injection, site in zip(self.injections, self.to_sites.targets, strict=True):
            for point, share in injection.shares if injection.is_pv else ():
                rated_kw[site, self._position[point]] += share * injection.rated_kw
        return rated_kw

    @cached_property
    def is_pv(self) -> np.ndarray:
        """[injection]"""
        return np.array([injection.is_pv for injection in self.injections], bool)

    @cached_property
    def to_sites(self) -> Incidence:
        """From the injections."""
        position = {name: n for n, name in enumerate(self.sites)}
        entries = [(n, position[of.owner], 1.0) for n, of in enumerate(self.injections)]
        return Incidence.of(entries, len(self.sites))

    @cached_property
    def to_points_kw(self) -> Incidence:
        """From the injections."""
        return self._to_points([1.0] * len(self.injections))

    @cached_property
    def to_points_kvar(self) -> Incidence:
        """From the injections' kW."""
        return self._to_points([injection.tan_phi for injection in self.injections])

    @cached_property
    def devices_to_points(self) -> Incidence:
        """From the sites."""
        entries = [(home, point, 1.0) for home, point in enumerate(self.point_of_home)]
        return Incidence.of(entries, len(self.feeder.points))

    def power(self, powers_kw: Iterable[np.ndarray]) -> "RealisedPower":
        """From an array [step] or [scenario, step] for each injection; many in single precision."""
        arrays = list(powers_kw)
        dtype = np.float32 if arrays[0].ndim > 1 and len(arrays[0]) > 1 else float
        by_injection = np.array(arrays, dtype)
        return RealisedPower(self, np.ascontiguousarray(np.moveaxis(by_injection, 0, -1)))

    def with_devices(self, p_kw: np.ndarray, devices_kw: Mapping[str, np.ndarray]) -> np.ndarray:
        """`p_kw[..., step, point]` plus the `devices_kw[..., step]` of the homes that it names."""
        total_kw = p_kw.copy()
        for home, point in zip(self.device_points, self.point_of_home, strict=True):
            if home in devices_kw:
                total_kw[..., point] += devices_kw[home]
        return total_kw

    def _to_points(self, factors: Sequence[float]) -> Incidence:
        entries = [
            (n, self._position[point], share * factors[n])
            for n, injection in enumerate(self.injections)
            for point, share in injection.shares
        ]
        return Incidence.of(entries, len(self.feeder.points))

    @cached_property
    def _position(self) -> dict["ConnectionPoint", int]:
        return {point: n for n, point in enumerate(self.feeder.points)}


@dataclass(frozen=True)
class RealisedPower:
    """A network's load and PV, without devices: in scenarios, as expected, or as recorded."""

    network: Network
    injections_kw: np.ndarray
    """[..., step, injection]"""

    @cached_property
    def p_kw(self) -> np.ndarray:
        """[..., step, point]"""
        return self.network.to_points_kw.summed(self.injections_kw)

    @cached_property
    def q_kvar(self) -> np.ndarray:
        """[..., step, point], without the part from Q(U)."""
        return self.network.to_points_kvar.summed(self.injections_kw)

    @cached_property
    def net_kw(self) -> np.ndarray:
        """Load less PV, [..., step, site]."""
        return self.network.to_sites.summed(self.injections_kw)

    @cached_property
    def by_owner_kw(self) -> dict[str, np.ndarray]:
        """`net_kw` under each site's name, [..., step]."""
        return dict(zip(self.network.sites, np.moveaxis(self.net_kw, -1, 0), strict=True))

    @cached_property
    def pv_kw(self) -> np.ndarray:
        """The output of the PV as a positive number, [..., step, site]."""
        return -self.network.to_sites.summed(self._fed_in_by_pv_kw())

    def as_scenario(self) -> "RealisedPower":
        """A single day [step, injection] with a `scenario` axis, as `simulate` takes it."""
        return RealisedPower(self.network, self.injections_kw[None])

    def curtailed_by(self, curtailed_kw: np.ndarray) -> "RealisedPower":
        """Without `curtailed_kw[..., step, site]`, which each site takes evenly from its PV."""
        if not curtailed_kw.any():
            return self
        share = (curtailed_kw / self.pv_kw.clip(1e-12)).astype(self.injections_kw.dtype)
        cut_kw = share[..., self.network.to_sites.targets] * self._fed_in_by_pv_kw()
        return RealisedPower(self.network, self.injections_kw - cut_kw)

    def _fed_in_by_pv_kw(self) -> np.ndarray:
        return np.minimum(self.injections_kw, 0) * self.network.is_pv
