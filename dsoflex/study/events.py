"""Timed changes to load and PV. Changes to the network itself are in `grid.events`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dsoflex.grid.events import (
    Derate,
    Element,
    Event,
    Outage,
    SlackVoltage,
    SubstationCap,
    Switching,
    Tap,
)


class Scale(Event):
    """Base load or PV is multiplied by a factor. A home's own `scenarios` stay as they are."""

    kind: Literal["scale"] = "scale"
    target: Literal["load", "pv"]
    """What is scaled."""
    factor: float = Field(ge=0, le=100)
    """The factor."""
    names: list[str] | None = Field(None, min_length=1)
    """Homes, loads or generators, by name or pattern. Left out, all."""


class Add(Event):
    """A further load or PV unit."""

    kind: Literal["add"] = "add"
    bus: Element
    """Index or name of its bus."""
    load_kw: float | None = Field(None, ge=-1e5, le=1e5)
    """Constant power, positive when consumed."""
    pv_kwp: float | None = Field(None, ge=0, le=1e5)
    """Rated power of PV."""
    profile: str = "PV3"
    """The profile that the PV is forecast from."""
    phase: Literal["a", "b", "c", "abc"] = "abc"
    """Its phase in a three-phase study."""

    @model_validator(mode="after")
    def _adds_something(self) -> Self:
        if self.load_kw is None and self.pv_kwp is None:
            raise ValueError("give load_kw, pv_kwp or both")
        return self


CaseEvent = Annotated[
    Scale | Add | SlackVoltage | Tap | Derate | Outage | Switching | SubstationCap,
    Field(discriminator="kind"),
]
