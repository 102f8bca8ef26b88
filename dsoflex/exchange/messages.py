"""The three messages. Power is in kW, positive into the home."""

from typing import Any, Literal, Protocol, Self, runtime_checkable

import numpy as np
from pydantic import Field, model_validator

from dsoflex.core.horizon import Horizon, instants_at
from dsoflex.core.settings import Settings
from dsoflex.exchange.bounds import Bounds
from dsoflex.exchange.fields import Matrix, Message, Number, Vector, require_length
from dsoflex.exchange.reaction import Reaction, SelfConsumption
from dsoflex.exchange.surrogate import Surrogate

SAME_TRAJECTORY_KW = 1e-4
"""Trajectories that differ by no more than this are the same."""
_MATCH_KW = 1e-5
"""How closely a trajectory must match a certified one, in an offer without a model."""


class ErrorRates(Settings):
    """How the offer's model did on labelled trajectories that neither trained nor tuned it."""

    false_reject: float | None = Field(None, ge=0, le=1)
    """Share of the feasible ones that it rejects; left out if there were none."""
    false_accept: float | None = Field(None, ge=0, le=1)
    """Share of the infeasible ones that it accepts; left out if there were none."""
    feasible: int = Field(ge=0)
    """Number of feasible ones."""
    infeasible: int = Field(ge=0)
    """Number of infeasible ones."""
    unsettled: int = Field(0, ge=0)
    """Number that were left out because the home's quick exact tests did not settle them."""


class Offer(Message):
    """What a home can do over a horizon. It names no device."""

    type: Literal["offer"] = "offer"
    horizon: Horizon
    """The steps that every list in the offer runs over."""
    base_kw: Vector
    """Expected power at the meter, less the default trajectory."""
    default_kw: Vector
    """The trajectory that the home expects to run when left alone."""
    surrogate: Surrogate | None = None
    """The SVDD model of its feasible trajectories."""
    bounds: Bounds | None = None
    """Power and energy bounds. Without these, a model or trajectories, the home is inflexible."""
    trajectories_kw: Matrix | None = None
    """Trajectories that the home certifies: it accepts each of them."""
    meters_kw: Matrix | None = None
    """Expected meter power under each of them, where that is not `base_kw` plus the trajectory."""
    reaction: Reaction | None = None
    """How the meter reacts to PV surplus on top of a trajectory. Left out, a trajectory draws the
    same in any weather."""
    self_consumption: SelfConsumption | None = None
    """How the home's own control reacts while it has confirmed nothing. Left out, the home then
    runs its default as it would any trajectory."""
    error_rates: ErrorRates | None = None
    """How far `surrogate` and `bounds` together can be trusted."""
    wants_meter_band: bool | None = None
    """If true, each band comes as limits at the meter too. No other home is sent those fields."""
    heartbeat_s: float | None = Field(None, ge=1, le=86_400)
    """In an exchange folder: the home has gone if its heartbeat file is missing, or stays the same
    for this long. Left out, the home has no heartbeat."""

    @model_validator(mode="before")
    @classmethod
    def _keeps_a_day_of_24_hours(cls, data: object) -> object:
        """Version 0.1 gave 24 hours to a day without a midnight, and to every day after 2037."""
        if not isinstance(data, dict):
            return data
        try:
            horizon = Horizon.model_validate(data["horizon"])
            steps = len(data["base_kw"])
        except (KeyError, TypeError, ValueError):
            return data
        was_misread = horizon.start.year > 2037 or not instants_at(
            horizon.clock_start, horizon.zone
        )
        is_24_hours = steps == 24 * 60 // horizon.step_minutes != len(horizon)
        if was_misread and is_24_hours and not horizon.steps:
            return data | {"horizon": horizon.model_copy(update={"steps": steps})}
        return data

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        require_length(
            len(self.horizon),
            "steps",
            base_kw=self.base_kw,
            default_kw=self.default_kw,
            trajectories_kw=self.trajectories_kw,
            support_vectors_kw=self.surrogate.support_vectors_kw if self.surrogate else None,
            expected_kw=self.reaction.expected_kw if self.reaction else None,
            more_kw=self.self_consumption.more_kw if self.self_consumption else None,
            min_kw=self.bounds.min_kw if self.bounds else None,
        )
        certified_shape = None if self.trajectories_kw is None else self.trajectories_kw.shape
        if self.meters_kw is not None and self.meters_kw.shape != certified_shape:
            raise ValueError("meters_kw must have the shape of trajectories_kw")
        return self

    @property
    def flexible(self) -> bool:
        """Whether it offers anything beside the default."""
        return bool(self.surrogate or self.bounds) or self.trajectories_kw is not None

    @property
    def certified_kw(self) -> np.ndarray:
        """The default and then the trajectories certified as feasible, [row, step]."""
        certified_kw = [] if self.trajectories_kw is None else [self.trajectories_kw]
        return np.vstack([self.default_kw, *certified_kw])

    def r2(self, x_kw: np.ndarray) -> np.ndarray:
        """R²(x) of trajectories [..., step]; NaN if the offer has no model."""
        x_kw = self._as_trajectories(x_kw)
        return self.surrogate.r2(x_kw) if self.surrogate else np.full(x_kw.shape[:-1], np.nan)

    def accepts(self, x_kw: np.ndarray) -> np.ndarray:
        """Whether trajectories [..., step] have R²(x) ≤ R²max and keep the bounds.

        An offer with neither accepts only its default and its certified trajectories.
        """
        x_kw = self._as_trajectories(x_kw)
        if not (self.surrogate or self.bounds):
            distance_kw = np.abs(x_kw[..., None, :] - self.certified_kw).max(axis=-1)
            return distance_kw.min(axis=-1) <= _MATCH_KW
        accepted = np.ones(x_kw.shape[:-1], bool)
        if self.bounds:
            accepted = accepted & self.bounds.contain(x_kw, self.horizon.hours)
        if self.surrogate:
            accepted = accepted & (self.surrogate.r2(x_kw) <= self.surrogate.r2_max)
        return accepted

    def _as_trajectories(self, x_kw: np.ndarray) -> np.ndarray:
        x_kw = np.asarray(x_kw, float)
        require_length(len(self.horizon), "steps", x_kw=x_kw)
        return x_kw


class Request(Message):
    """Either a trajectory to follow, or a band to stay within."""

    type: Literal["request"] = "request"
    id: str = Field("", max_length=200)
    """The response repeats it."""
    round: int = Field(1, ge=1)
    """The round of negotiation."""
    horizon: Horizon | None = None
    """If given, a home with other steps refuses the request."""
    trajectory_kw: Vector | None = None
    """The trajectory that the home is asked to run."""
    release: bool | None = None
    """If true, `trajectory_kw` is the default, and the home is left alone again. Only a home whose
    offer has `self_consumption` is sent this field; without it, such a home is to hold the
    trajectory, even if that is its default."""
    lower_kw: list[Number | None] | None = None
    """The band's lower edge; null leaves a step open. The answer to a band is not yet an order."""
    upper_kw: list[Number | None] | None = None
    """The band's upper edge."""
    meter_lower_kw: list[Number | None] | None = None
    """`lower_kw` plus the offer's `base_kw`, for a home whose offer has `wants_meter_band`."""
    meter_upper_kw: list[Number | None] | None = None
    """Likewise for `upper_kw`."""

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        has_trajectory = self.trajectory_kw is not None
        has_band = self.lower_kw is not None or self.upper_kw is not None
        if has_trajectory == has_band:
            raise ValueError("give either trajectory_kw, or lower_kw and upper_kw")
        require_length(
            len(self.horizon) if self.horizon else self.steps,
            "steps",
            trajectory_kw=self.trajectory_kw,
            lower_kw=self.lower_kw,
            upper_kw=self.upper_kw,
            meter_lower_kw=self.meter_lower_kw,
            meter_upper_kw=self.meter_upper_kw,
        )
        if self.release and has_band:
            raise ValueError("release goes with trajectory_kw, not with a band")
        if self.meter_lower_kw is not None and self.lower_kw is None:
            raise ValueError("meter_lower_kw only restates lower_kw, which is missing")
        if self.meter_upper_kw is not None and self.upper_kw is None:
            raise ValueError("meter_upper_kw only restates upper_kw, which is missing")
        lower_kw, upper_kw = self.band()
        crossed_steps = np.flatnonzero(lower_kw > upper_kw)
        if crossed_steps.size:
            raise ValueError(f"lower_kw is above upper_kw in step {crossed_steps[0]}")
        return self

    @property
    def steps(self) -> int:
        """The number of steps that it covers."""
        series = (self.trajectory_kw, self.lower_kw, self.upper_kw)
        return next(len(values) for values in series if values is not None)

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper edge in kW, each [step], infinite where they are open."""
        return self._edge_kw(self.lower_kw, -np.inf), self._edge_kw(self.upper_kw, np.inf)

    def _edge_kw(self, values_kw: list[float | None] | None, open_kw: float) -> np.ndarray:
        if not values_kw:
            return np.full(self.steps, open_kw)
        return np.array([open_kw if kw is None else kw for kw in values_kw], float)


class Response(Message):
    """A home's answer. It never says which limit stood in the way."""

    type: Literal["response"] = "response"
    request_id: str = Field(max_length=200)
    """The `id` of the request."""
    status: Literal["accepted", "counter_offer", "timed_out", "declined"]
    """`accepted`: the request is met. `counter_offer`: it is not, and this is the nearest.
    `timed_out`: the home could not tell in time, and this is the nearest that it found.
    `declined`: the home takes no part, and is left alone. That covers its other requests."""
    trajectory_kw: Vector | None = None
    """A trajectory that the home can run. Left out only when it declines."""
    meter_kw: Vector | None = None
    """Expected meter power under it. Left out, it is the offer's `base_kw` plus the trajectory."""

    @model_validator(mode="after")
    def _has_a_trajectory(self) -> Self:
        if self.trajectory_kw is not None:
            require_length(len(self.trajectory_kw), "steps", meter_kw=self.meter_kw)
        elif self.status != "declined":
            raise ValueError("trajectory_kw is missing")
        return self


@runtime_checkable
class Hems(Protocol):
    """A home energy management system. A dictionary in a message's form will do for the message."""

    def offer(self) -> Offer | dict[str, Any]:
        """What the home can do over the study's horizon."""

    def respond(self, request: Request) -> Response | dict[str, Any] | None:
        """Its answer; None is silence."""
