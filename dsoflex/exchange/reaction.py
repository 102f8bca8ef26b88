"""How a home's meter reacts to the load and sun that come, whatever device lies behind it."""

from typing import Self

import numpy as np
from pydantic import model_validator

from dsoflex.core.settings import Settings
from dsoflex.exchange.fields import Vector, require_length


class Reaction(Settings):
    """The home keeps what it would export, on top of its trajectory, while it has room for it."""

    expected_kw: Vector
    """The power that it expects to keep in each step by default. `base_kw` includes it."""
    gained_kwh: Vector
    """The room that it gains before each step, from none at the start. What it keeps uses it up."""
    room_kwh: Vector
    """Amounts of room, rising. The last is the most that it ever has."""
    max_kw: Vector
    """The most power that it keeps with each of those; linear in between."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_length(len(self.expected_kw), "steps", gained_kwh=self.gained_kwh)
        require_length(len(self.room_kwh), "amounts of room", max_kw=self.max_kw)
        for name in ("gained_kwh", "room_kwh", "max_kw"):
            if (getattr(self, name) < 0).any():
                raise ValueError(f"{name} must not be negative")
        if not len(self.room_kwh) or (np.diff(self.room_kwh) < 0).any():
            raise ValueError("room_kwh must hold at least one value, and must not fall")
        return self


class SelfConsumption(Settings):
    """Left alone, the home strays from its default to keep its meter at zero, as far as it can."""

    more_kw: Vector
    """How much more than expected it can draw in each step."""
    less_kw: Vector
    """How much less."""
    more_kwh: Vector
    """How much more than expected it can have drawn in all by the end of each step."""
    less_kwh: Vector
    """How much less."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_length(len(self.more_kw), "steps", **dict(self))
        for name, values in self:
            if (values < 0).any():
                raise ValueError(f"{name} must not be negative")
        return self
