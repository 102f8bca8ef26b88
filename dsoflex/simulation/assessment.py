"""What given power does to a feeder: its extremes, what is cut to keep the limits, and losses."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dsoflex.dso.subnetwork import Reducible
from dsoflex.grid.powerflow.feeder import Feeder, Flow
from dsoflex.grid.powerflow.merit_order import CURTAIL, SHED, Remedies, clear_in_merit_order
from dsoflex.grid.powerflow.safety import Safety, assess_safety

WORSE = {"max_vm_pu": "max", "min_vm_pu": "min", "max_loading_percent": "max"}
"""The extremes that every feeder has, and which way each is worse."""


class PointPower(NamedTuple):
    """The power at a feeder's connection points. All but the last are [..., step, point]."""

    p_kw: np.ndarray
    q_kvar: np.ndarray
    """Without the part from Q(U)."""
    devices_kw: np.ndarray
    """The part of `p_kw` that the homes' devices draw."""
    generation_kw: np.ndarray
    """The part that is fed in, and so can be curtailed; negative."""
    generation_kvar: np.ndarray
    curtailed_kw: np.ndarray
    """What owners have already curtailed themselves, [..., step]."""

    @classmethod
    def of_totals(cls, p_kw: np.ndarray, q_kvar: np.ndarray) -> Self:
        """Where only the sums are known, a point's export counts as its generation."""
        q_kvar = np.broadcast_to(q_kvar, p_kw.shape)
        nothing = np.zeros(p_kw.shape)
        return cls(p_kw, q_kvar, nothing, p_kw.clip(max=0), q_kvar * (p_kw < 0), nothing[..., 0])

    def at(self, where: np.ndarray | slice | int) -> Self:
        """Each array indexed by `where`, from its first axis on."""
        return type(self)(*(array[where] for array in self))


def assess(feeder: Feeder, power: PointPower, flow: Flow | None = None) -> "Assessment":
    """Judges power over a feeder's horizon. Each figure is worked out when it is first asked for.

    Args:
        feeder: The network, with its limits and events.
        power: Its leading axes, such as scenarios, are those of every figure.
        flow: Its AC power flow, if that is solved already.
    """
    if flow is None:
        flow = feeder.solve_in_sequence(power.p_kw, power.q_kvar)
    return Assessment(feeder, power, flow)


class _LastResort(NamedTuple):
    steps: np.ndarray
    """Of the flows that break a limit, bool[..., step]."""
    used_kw: np.ndarray
    """[flow, remedy, point]"""
    tan_phi: np.ndarray


@dataclass(frozen=True)
class Assessment:
    """Violations and extremes are those before the last resort. Arrays are [..., step]."""

    feeder: Feeder
    power: PointPower
    flow: Flow

    @cached_property
    def safety(self) -> Safety:
        """What is wrong in each step."""
        return assess_safety(self.feeder, self.power.p_kw, self.flow)

    @cached_property
    def is_safe(self) -> np.ndarray:
        """The flow has a solution, every limit holds, and no site is cut off."""
        return self._within_limits & ~self.safety.cut_off.any(axis=-1)

    @cached_property
    def binding(self) -> np.ndarray:
        """The position of the feeder's constraint that is broken most, or else is nearest."""
        return self.safety.scaled_violation.argmax(axis=-1)

    @cached_property
    def worst_values(self) -> dict[str, np.ndarray]:
        """The worst voltages, loading by kind of element, and unbalance; each key names its unit.

        NaN where the flow has no solution. A key is missing if the feeder has no such constraint.
        """
        constraints = self.feeder.constraints
        kind = np.where(constraints["limited"], constraints["kind"], "")
        element = constraints["element"].to_numpy()
        groups = {
            "min_vm_pu": kind == "undervoltage",
            "max_vm_pu": kind == "overvoltage",
            "line_loading_percent": (kind == "overload") & (element == "line"),
            "trafo_loading_percent": (kind == "overload") & (element == "trafo"),
            "switch_loading_percent": (kind == "overload") & (element == "switch"),
            "unbalance_percent": kind == "unbalance",
        }
        return {
            name: worse_of(name).reduce(self.flow.values[..., _as_slice(is_taken)], axis=-1)
            for name, is_taken in groups.items()
            if is_taken.any()
        }

    @cached_property
    def extremes(self) -> dict[str, np.ndarray]:
        """The quantities of `WORSE`."""
        worst = self.worst_values
        loadings = [worst[name] for name in worst if name.endswith("loading_percent")]
        return {
            "min_vm_pu": worst["min_vm_pu"],
            "max_vm_pu": worst["max_vm_pu"],
            "max_loading_percent": np.fmax.reduce(loadings or [np.zeros(self.is_safe.shape)]),
        }

    @cached_property
    def curtailed_kwh(self) -> np.ndarray:
        """By the owners themselves, and then by the last resort."""
        return (self.power.curtailed_kw + self._cut_kw(CURTAIL)) * self.feeder.horizon.hours

    @cached_property
    def shed_kwh(self) -> np.ndarray:
        """The load that the last resort sheds, or that an outage cuts off."""
        shed_kw = self._cut_kw(SHED)
        if not self.feeder.supplied.all():
            shed_kw += (self.power.p_kw.clip(0) * ~self.feeder.supplied).sum(axis=-1)
        return shed_kw * self.feeder.horizon.hours

    @cached_property
    def losses_kwh(self) -> np.ndarray:
        """In lines and transformers, on the power that flows after the last resort."""
        steps, used_kw, tan_phi = self._last_resort
        p_kw = self.power.p_kw.astype(float)
        q_kvar = self.power.q_kvar.astype(float)
        for total, used in ((p_kw, used_kw), (q_kvar, used_kw * tan_phi)):
            total[steps] += used[:, CURTAIL] - used[:, SHED]
        feeder = self.feeder.with_metered_sources()
        flow = feeder.solve(p_kw, q_kvar, taps=self.flow.taps)
        is_source = feeder.constraints["kind"] == "import"
        is_source &= feeder.constraints["element"] == "ext_grid"
        supplied_kw = np.nansum(flow.values[..., is_source.to_numpy()], axis=-1)
        losses_kw = supplied_kw - (p_kw * feeder.supplied).sum(axis=-1)
        return np.where(flow.converged, losses_kw, 0) * feeder.horizon.hours

    @cached_property
    def _within_limits(self) -> np.ndarray:
        return self.safety.within_limits

    def _cut_kw(self, remedy: int) -> np.ndarray:
        steps, used_kw, _ = self._last_resort
        cut_kw = np.zeros(steps.shape)
        cut_kw[steps] = used_kw[:, remedy].sum(axis=-1)
        return cut_kw

    @cached_property
    def _last_resort(self) -> _LastResort:
        """The DSO curtails generation and sheds load, in merit order, until every limit holds."""
        violated = ~self._within_limits
        p_kw, q_kvar, devices_kw, generation_kw, generation_kvar, _ = self.power.at(violated)
        load_kw = p_kw - generation_kw
        curtailable = Reducible.of(-generation_kw, -generation_kvar)
        sheddable = Reducible.of_homes(load_kw - devices_kw, q_kvar - generation_kvar, load_kw)
        remedies = Remedies(
            most_kw=np.stack([curtailable.kw, sheddable.kw.clip(0)], axis=1),
            tan_phi=np.stack([curtailable.tan_phi, sheddable.tan_phi], axis=1),
        )
        used_kw = np.zeros(remedies.most_kw.shape)
        if violated.any():
            steps = np.nonzero(violated)[-1]
            taps = None if self.flow.taps is None else self.flow.taps[violated]
            used_kw = clear_in_merit_order(self.feeder, steps, p_kw, q_kvar, remedies, taps)
        return _LastResort(violated, used_kw, remedies.tan_phi)


def worse_of(quantity: str) -> np.ufunc:
    """The function that picks the worse of two values of it, and passes over NaN."""
    return np.fmin if quantity.startswith("min") else np.fmax


def _as_slice(is_taken: np.ndarray) -> slice | np.ndarray:
    """The mask as a slice, which spares a copy, unless it has gaps."""
    positions = np.flatnonzero(is_taken)
    span = slice(positions[0], positions[-1] + 1)
    return span if is_taken[span].all() else is_taken
