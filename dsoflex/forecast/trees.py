"""PV quantiles from gradient-boosted trees.

The trees predict clearness: output over what the same panel gives on a clear day. That takes the
roof's size, direction and shade out of the problem, so that a few months of history are enough.
"""

import numpy as np
import pandas as pd

from dsoflex.forecast.boosting import boost
from dsoflex.forecast.days import Days
from dsoflex.forecast.distribution import widened_levels
from dsoflex.forecast.sun import Place
from dsoflex.forecast.weather import weather_features

_CLEAR_DAYS, _CLEAR_FIRST_DAYS, _CLEAR_LEVEL = 28, 7, 0.9
_ROWS, _AGE_DAYS, _LEAF_SHARE = 1_500, 60, 0.1
# Less than this share of the peak is no output: inverters do not start on it.
_OFF_SHARE = 0.005


def quantiles(days: Days, wanted: np.ndarray, *, place: Place, weather: pd.DataFrame) -> np.ndarray:
    """[wanted, Q, slots]. Wanted days that are past are among those that the trees learn from."""
    numbers = np.r_[days.numbers, wanted[wanted >= 0]]
    seconds = days.middles(numbers)
    height = place.height(seconds)
    # Roughly the light on level ground, with some twilight; never zero, so that it can divide.
    sun = np.sin(np.radians(height + 3)).clip(min=0) + 0.06
    clear = _clear_output(days, numbers, sun, place.day_phase(seconds))
    features = [
        height,
        place.hour_angle(seconds),
        clear / clear.max(axis=1, keepdims=True),
        *_recent_clearness(days, numbers, clear),
    ]
    columns = None if weather.empty else days.fold(weather, numbers)
    rows = _training_rows(days, clear, columns)
    target = days.values.ravel()[rows] / clear.ravel()[rows]
    if columns is not None:
        features += weather_features(columns, sun, rows, target)
    table = np.stack(np.broadcast_arrays(*features), axis=-1)
    model = boost(
        table.reshape(sun.size, -1)[rows],
        target,
        # A day's steps share their weather, so a leaf holds few independent cases.
        widened_levels(8 + _LEAF_SHARE * len(np.unique(rows // days.slots))),
        rounds=25,
        rate=0.1 if columns is None else 0.15,
        depth=3,
        leaf_share=_LEAF_SHARE,
        feature_share=0.4,
    )
    asked = np.searchsorted(numbers, wanted)
    clearness = model.predict(table[asked].reshape(-1, len(features)))
    found = clearness.reshape(len(asked), days.slots, -1) * clear[asked, :, None]
    return np.where(found < _OFF_SHARE * clear.max(), 0, found).transpose(0, 2, 1)


def _clear_output(
    days: Days, numbers: np.ndarray, sun: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """[days, slots] a high quantile of the weeks before each day, scaled to that day's sun.

    Days are compared at the same phase, not the same time, since dawn moves from week to week.
    """
    grid = np.linspace(-2, 2, 2 * days.slots)
    relative = np.empty((days.usable.sum(), len(grid)))
    for curve, row in zip(relative, np.flatnonzero(days.usable), strict=True):
        known = np.flatnonzero(~np.isnan(days.values[row]))
        known = known[np.argsort(phase[row, known])]
        curve[:] = np.interp(grid, phase[row, known], days.values[row, known] / sun[row, known])
    ends = np.searchsorted(days.numbers[days.usable], numbers).clip(min=_CLEAR_FIRST_DAYS)
    weeks = (relative[:end][-_CLEAR_DAYS:] for end in ends)
    high = (np.quantile(curves, _CLEAR_LEVEL, axis=0, method="weibull") for curves in weeks)
    clear = sun * [np.interp(at, grid, curve) for at, curve in zip(phase, high, strict=True)]
    return clear.clip(min=1e-3 * (clear.max() if clear.max() > 0 else days.past.max()))


def _recent_clearness(days: Days, numbers: np.ndarray, clear: np.ndarray) -> list[np.ndarray]:
    """[days, 1] how much clearer than usual the last day and the last hours of light were.

    Both fade to zero when the last reading is days old, as for the later days of a horizon.
    """
    possible = np.where(np.isnan(days.values), 0, clear[: len(days.numbers)])
    output = np.nan_to_num(days.values)
    excess = output - possible * output.sum() / possible.sum()
    between = numbers[:, None] - days.numbers - 1
    hours_left = np.linspace(24, 0, days.slots)
    features = []
    for memory_days, weights in ((0.5, np.ones(days.slots)), (0.3, np.exp(-hours_left / 2))):
        fading = (between >= 0) * np.exp(-between.clip(min=0) / memory_days)
        light = possible @ weights
        features.append(fading @ (excess @ weights) / (fading @ light + 0.1 * light.mean()))
    return [feature[:, None] for feature in features]


def _training_rows(days: Days, clear: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
    """A sample of fixed size from the flattened history that favours bright hours and late days."""
    known = ~np.isnan(days.values)
    if columns is not None:
        known &= ~np.isnan(columns[: len(known)]).all(axis=-1)
    clear = clear[: len(known)] * known
    lateness = np.exp((days.numbers - days.numbers[-1]) / _AGE_DAYS)[:, None]
    weights = np.cumsum(np.sqrt(clear) * (clear > 0.01 * clear.max()) * lateness)
    return np.searchsorted(weights, (np.arange(_ROWS) + 0.5) / _ROWS * weights[-1])
