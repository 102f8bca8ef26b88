"""Day-ahead forecasts of past days, scored against what happened."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dsoflex.forecast import scores
from dsoflex.forecast.copula import correlate
from dsoflex.forecast.days import Days, utc_seconds
from dsoflex.forecast.models import Forecast, ForecastSettings, Kind, NoHistory, forecast, sun_place

_SCENARIOS = 200


def backtest(
    history: pd.Series,
    *,
    kind: Kind,
    settings: ForecastSettings,
    days: int,
    rng: np.random.Generator,
    weather: pd.DataFrame | None = None,
) -> pd.Series:
    """Mean scores over the last `days` local days, each forecast at its midnight.

    `crps` and `pinball` are means over all steps. `coverage_80` and `above_99` are shares of steps,
    for PV of those with the sun up. The variogram scores and `range_hours` are means over days.
    `days` counts the days that had readings and a history, and `fallback_days` those of them with
    too little history for the model. A ValueError of the class NoHistory says that there is none.
    """
    asked = settings.pv_model if kind == "pv" else settings.load_model
    steps, daily = [], []
    for observed in _last_days(history, days):
        try:
            found = forecast(history, observed.index, kind=kind, settings=settings, weather=weather)
        except NoHistory:
            continue
        steps.append(_step_scores(found, observed))
        daily.append({"fallback_days": found.model != asked, **_day_scores(found, observed, rng)})
    if not steps:
        raise NoHistory(f"none of the last {days} days has a day of readings before it")
    by_step, by_day = pd.concat(steps), pd.DataFrame(daily)
    counted = by_step[_sun_is_up(history, by_step.index, settings)] if kind == "pv" else by_step
    return pd.Series(
        {
            "days": len(by_day),
            "fallback_days": by_day.pop("fallback_days").sum(),
            **by_step[["crps", "pinball"]].mean(),
            **counted[["coverage_80", "above_99"]].mean(),
            **by_day.mean(),
        }
    )


def _last_days(history: pd.Series, days: int) -> Iterator[pd.Series]:
    """Those of the last `days` days that have at least half of their readings."""
    if history.count() < 2:
        return
    step = history.index[1] - history.index[0]
    by_date = history.groupby(history.index.tz_localize(None).normalize())
    full = by_date.count() * step >= pd.Timedelta(hours=12)
    for date in full.index[full][-days:]:
        yield by_date.get_group(date)


def _step_scores(found: Forecast, observed: pd.Series) -> pd.DataFrame:
    compared = found.levels, found.quantiles, observed.to_numpy()
    columns = {
        "crps": scores.crps(*compared),
        "pinball": scores.pinball(*compared).mean(axis=0),
        "coverage_80": scores.covered(*compared, share=0.8),
        "above_99": observed > found.quantiles[-1],
    }
    return pd.DataFrame(columns, observed.index)[observed.notna()]


def _day_scores(found: Forecast, observed: pd.Series, rng: np.random.Generator) -> dict[str, float]:
    white = rng.standard_normal((_SCENARIOS, len(observed)), np.float32)
    scenarios = found.draw(np.array([correlate(white, found.range_steps), white]))
    copula, independent = scores.variogram_score(scenarios, observed.to_numpy())
    step = observed.index[1] - observed.index[0]
    return {
        "variogram_copula": copula,
        "variogram_independent": independent,
        "range_hours": found.range_steps * step.total_seconds() / 3600,
    }


def _sun_is_up(
    history: pd.Series, index: pd.DatetimeIndex, settings: ForecastSettings
) -> np.ndarray:
    """Daylight by the whole history, so that it is the same for every model."""
    days = Days(history.dropna(), index[0], history.index[1] - history.index[0])
    place = sun_place(days, settings, [])
    return place.height(utc_seconds(index + days.step / 2)) > 0
