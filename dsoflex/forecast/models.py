"""From a history to a forecast."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from dsoflex.forecast.days import Days
from dsoflex.forecast.distribution import LEVELS, Forecast, bounded
from dsoflex.settings import Settings

__all__ = ["Forecast", "ForecastSettings", "NoHistory", "forecast"]


class ForecastSettings(Settings):
    """How load and PV are forecast."""

    load_model: Literal["kde", "recent"] = "recent"
    """`kde`: conditional kernel density estimation. `recent`: quantiles of the recent days."""
    pv_model: Literal["trees", "recent"] = "recent"
    """`trees`: gradient-boosted trees. `recent`: quantiles of the recent days."""
    recent_days: int = Field(28, ge=1, le=366)
    """How many days the `recent` model looks back."""
    history_days: int = Field(120, ge=1, le=1100)
    """How many days of history are used."""
    range_hours: float | None = Field(None, ge=0, le=1000)
    """How long a deviation lasts in the scenarios. Left out, the variogram score chooses it."""
    latitude: float | None = Field(None, ge=-90, le=90)
    """Degrees north. Left out, the sun's course is inferred from the PV history."""
    longitude: float | None = Field(None, ge=-180, le=180)
    """Degrees east. Give it together with `latitude`."""


class NoHistory(ValueError):
    """There is nothing to forecast from."""


def forecast(
    history: pd.Series,
    index: pd.DatetimeIndex,
    *,
    kind: Literal["load", "pv"],
    settings: ForecastSettings,
    weather: pd.DataFrame | None = None,
) -> Forecast:
    """The forecast for the steps that start at `index`, from the history before them."""
    past = history[history.index < index[0]].dropna()
    if past.empty:
        raise NoHistory(f"there are no readings before {index[0]:%Y-%m-%d %H:%M}")
    steps = index if len(index) > 1 else history.index
    origin = index[0].tz_convert("UTC") if kind == "pv" else index[0]
    days = Days(past, origin, steps[1] - steps[0])
    values = days.history()[1][-settings.recent_days :]
    if np.isnan(values).all(axis=0).any():
        raise NoHistory("the readings do not cover a whole day")
    quantiles = np.nanquantile(values, LEVELS, axis=0, method="weibull")[:, days.locate(index)[1]]
    floor = np.full(len(index), 0 if kind == "pv" else min(0, 1.5 * past.min()))
    ceiling = np.full(len(index), max(0, past.max() * (1.05 if kind == "pv" else 1.5)))
    hours = (3 if kind == "pv" else 1) if settings.range_hours is None else settings.range_hours
    found = bounded(quantiles, floor, ceiling)
    return replace(found, model="recent", range_steps=pd.Timedelta(hours=hours) / days.step)
