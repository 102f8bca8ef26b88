"""The sun's course, given or inferred from a PV history, and what a panel can give under it."""

from typing import NamedTuple

import numpy as np

from dsoflex.forecast.days import DAY_S, Days, utc_seconds

_J2000_S = 946_728_000
# Output below this share of the peak is a meter's noise or an inverter's standby.
_DARK_SHARE = 0.01
# Below this height there is no light, even if the place is somewhat off.
_NIGHT_DEG = -6
# The ceiling is the most that was seen with the sun up to this much higher, times the margin.
_HEIGHT_SLACK_DEG, _CEILING_MARGIN = 2, 1.05


class Place(NamedTuple):
    """Degrees north and east."""

    latitude: float
    longitude: float

    def hour_angle(self, seconds: np.ndarray) -> np.ndarray:
        """Degrees that the sun has passed its noon, from −180 to 180, at UTC seconds."""
        return (_orbit(seconds)[1] + self.longitude + 180) % 360 - 180

    def height(self, seconds: np.ndarray) -> np.ndarray:
        """Degrees of the sun above the horizon at UTC seconds."""
        declination, greenwich = _orbit(seconds)
        return _height(self.latitude, declination, greenwich + self.longitude)

    def day_phase(self, seconds: np.ndarray) -> np.ndarray:
        """The time of day on a scale with sunrise at −1 and sunset at 1, whatever the season."""
        cosine = -np.tan(np.radians(self.latitude)) * np.tan(np.radians(_orbit(seconds)[0]))
        # In the polar night a short day is assumed.
        return self.hour_angle(seconds) / np.degrees(np.arccos(cosine.clip(-1, 0.9)))


def _orbit(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sun's declination and its hour angle at Greenwich, in degrees (mean-element formulae)."""
    days = (seconds - _J2000_S) / DAY_S
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly))
    tilt = np.radians(23.439)
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    return np.degrees(declination), 280.460 + 360.9856474 * days - np.degrees(ascension)


def _height(latitude: float | np.ndarray, declination: np.ndarray, angle: np.ndarray) -> np.ndarray:
    north, up = np.radians(latitude), np.radians(declination)
    sine = np.sin(north) * np.sin(up) + np.cos(north) * np.cos(up) * np.cos(np.radians(angle))
    return np.degrees(np.arcsin(sine.clip(-1, 1)))


def _readings(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The UTC second in the middle of each reading, and its output."""
    middle = utc_seconds(days.past.index) + days.step.total_seconds() / 2
    return middle, days.past.to_numpy().clip(min=0)


def _dark(output: np.ndarray) -> float:
    return float(_DARK_SHARE * np.quantile(output, 0.999))


def infer_place(days: Days) -> Place:
    """The place whose sun best explains when the panel gives anything.

    Noon is the middle of the lit hours. The latitude is the one at which sun height best
    separates lit from dark readings. A shaded or turned roof shifts both, which does no harm.
    """
    seconds, output = _readings(days)
    lit = output > _dark(output)
    declination, greenwich = _orbit(seconds)
    longitude = -float(np.angle(np.exp(1j * np.radians(greenwich[lit])).sum(), deg=True))
    # A prime stride thins a long history without favouring any time of day.
    some = slice(None, None, 1 if len(lit) < 5_000 else 7 if len(lit) < 70_000 else 37)
    latitudes = np.arange(-66.0, 67, 3)
    heights = _height(latitudes[:, None], declination[some], greenwich[some] + longitude)
    misses = [((heights > first) != lit[some]).sum(axis=1) for first in (0, 2, 4, 6)]
    return Place(float(latitudes[np.min(misses, axis=0).argmin()]), longitude)


def night_share(days: Days, place: Place) -> float:
    """The share of the history's energy that came while it was night at `place`."""
    seconds, output = _readings(days)
    night = _highest(place, seconds, days) < _NIGHT_DEG
    return float(output[night].sum() / output.sum()) if output.any() else 0.0


def ceiling(days: Days, place: Place, middle_s: np.ndarray) -> np.ndarray:
    """The most that the panel can give in the steps around the UTC seconds `middle_s`.

    Mornings and afternoons are taken apart, because a roof seldom faces the noon sun.
    """
    seconds, output = _readings(days)
    seen, seen_late = place.height(seconds), place.hour_angle(seconds) > 0
    asked, asked_late = place.height(middle_s), place.hour_angle(middle_s) > 0
    by_day = _highest(place, seconds, days) > _NIGHT_DEG
    most = np.zeros(middle_s.shape)
    for late in (False, True):
        rows = np.flatnonzero((seen_late == late) & by_day)
        rows = rows[np.argsort(seen[rows])]
        record = np.maximum.accumulate(np.r_[0, output[rows]])
        steps = asked_late == late
        most[steps] = record[np.searchsorted(seen[rows], asked[steps] + _HEIGHT_SLACK_DEG)]
    day = (most > _dark(output) / 2) & (_highest(place, middle_s, days) > _NIGHT_DEG)
    return np.where(day, _CEILING_MARGIN * most, 0)


def _highest(place: Place, middle_s: np.ndarray, days: Days) -> np.ndarray:
    """The greater of the sun's heights at a step's start and end."""
    half = days.step.total_seconds() / 2
    return np.maximum(place.height(middle_s - half), place.height(middle_s + half))
