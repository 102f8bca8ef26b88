"""Weather forecast columns, of one point or a grid of points, as features for the PV trees."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from dsoflex.forecast.days import DAY_S, Days

_BLENDED_COMPONENTS, _KEPT_COMPONENTS = 12, 2
_NEARBY_HOURS = 1.5


def usable_weather(
    weather: pd.DataFrame, days: Days, index: pd.DatetimeIndex, *, min_days: int
) -> tuple[pd.DataFrame, list[str]]:
    """The columns that cover the horizon and enough history, and a notice for the others."""
    weather = weather.where(np.isfinite(weather))
    ahead = weather.reindex(index).notna().mean() >= 0.9
    steps = weather.reindex(days.past.index).count()
    behind = steps * days.step.total_seconds() >= min_days * DAY_S
    causes = {"the forecast period": ~ahead, f"{min_days} days of the history": ahead & ~behind}
    notices = [
        f"{lacking.sum()} of {len(lacking)} weather columns, such as '{lacking.idxmax()}', do not "
        f"cover {period} and are not used."
        for period, lacking in causes.items()
        if lacking.any()
    ]
    return weather.loc[:, ahead & behind], notices


def weather_features(
    columns: np.ndarray, sun: np.ndarray, rows: np.ndarray, target: np.ndarray
) -> list[np.ndarray]:
    """Features [days, slots] from `columns` [days, slots, C], learnt on the flat `rows`.

    Nothing is assumed of what a column means. Each enters as it is and divided by `sun`, which
    turns irradiance into clearness. Principal components compress a grid, and their least-squares
    blend for `target` gives the trees one strong feature, which is also taken over nearby hours
    and the whole day because weather forecasts are often early or late.
    """
    columns = _filled(columns)
    table = np.concatenate([columns, columns / sun[..., None]], axis=-1).reshape(sun.size, -1)
    spread = table[rows].std(axis=0)
    table = (table - table[rows].mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)
    axes = np.linalg.svd(table[rows], full_matrices=False)[2][:_BLENDED_COMPONENTS]
    components = table @ axes.T
    weights = np.linalg.lstsq(components[rows], target - target.mean(), rcond=1e-6)[0]
    blend = (components @ weights).reshape(sun.shape)
    nearby = _nearby(blend, sun)
    return [
        blend,
        nearby,
        _nearby((blend - nearby) ** 2, sun),
        np.average(blend, axis=1, weights=sun, keepdims=True),
        *components.T[:_KEPT_COMPONENTS].reshape(-1, *sun.shape),
    ]


def _filled(columns: np.ndarray) -> np.ndarray:
    """Gaps take the column's mean at that time of day."""
    missing = np.isnan(columns)
    usual = np.nansum(columns, axis=0) / (~missing).sum(axis=0).clip(min=1)
    return np.where(missing, usual, columns)


def _nearby(values: np.ndarray, sun: np.ndarray) -> np.ndarray:
    width = _NEARBY_HOURS * sun.shape[1] / 24
    return gaussian_filter1d(values * sun, width) / gaussian_filter1d(sun, width)
