"""`dsoflex forecast`: one day's quantiles and scenarios from a meter file, and a backtest."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from dsoflex.core.errors import InputProblems, bad_input, suggestion
from dsoflex.core.horizon import local_instant
from dsoflex.core.notices import quoted_names
from dsoflex.core.size_limits import MAX_SCENARIOS
from dsoflex.forecast.backtest import backtest
from dsoflex.forecast.copula import Noise, sample
from dsoflex.forecast.models import Forecast, ForecastSettings, Kind, NoHistoryError, forecast
from dsoflex.timeseries import MeterFile, Table

_STEP_MINUTES = (5, 10, 15, 20, 30, 60, 120)
_MODELS = {"load": ("kde", "recent"), "pv": ("trees", "recent")}
_DECIMALS = 4
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class DayForecast:
    """A home's forecast for one local day, in kW."""

    quantiles: pd.DataFrame
    """`time`, `channel` (`load`, `pv` or `net`), `model`, `mean_kw`, `q1_kw` … `q99_kw`."""
    scenarios: pd.DataFrame
    """`time`, `s1` … `sN`: load less PV, as a home file takes it."""
    notices: list[str]


def forecast_day(
    meter: MeterFile,
    file: Path,
    *,
    settings: ForecastSettings,
    home: str | None = None,
    day: date | None = None,
    scenarios: int = 100,
    seed: int = 1,
    weather: Table | None = None,
) -> DayForecast:
    """Quantiles and Gaussian-copula scenarios of `day`, by default the one after the data ends.

    All are in kW; the scenarios are net load, positive for import. `file` only serves to name the
    meter file in an InputError.
    """
    problems = InputProblems()
    if not 1 <= scenarios <= MAX_SCENARIOS:
        problems.add("", "--scenarios", f"should be from 1 to {MAX_SCENARIOS}, not {scenarios}")
    if day and not 1900 <= day.year <= 2200:
        problems.add("", "--day", f"should lie between the years 1900 and 2200, not {day}")
    problems += _home_and_seed_problems(meter, file, home, seed)
    problems.raise_any()

    readings = _HomeReadings(meter, file, home)
    horizon = readings.steps_of(day or readings.last_day + timedelta(days=1))
    past = readings.steps_before(horizon[0], settings.history_days)
    histories_kw = readings.channels(past)
    weather_frame = _weather_on(
        weather, past.append(horizon), readings.step, needed_from=horizon[0]
    )
    forecasts = {}
    for channel, history_kw in histories_kw.items():
        try:
            forecasts[channel] = forecast(
                history_kw, horizon, kind=kind_of(channel), settings=settings, weather=weather_frame
            )
        except NoHistoryError as error:
            problems.add(file, channel, f"{error}; {readings.span_text}")
    problems.raise_any()

    quantiles = [_quantile_rows(channel, forecasts[channel], horizon) for channel in forecasts]
    return DayForecast(
        pd.concat(quantiles, ignore_index=True),
        _net_scenarios(forecasts, horizon, scenarios, seed),
        _notices(forecasts, has_weather=weather is not None),
    )


def backtest_days(
    meter: MeterFile,
    file: Path,
    *,
    settings: ForecastSettings,
    days: int,
    home: str | None = None,
    seed: int = 1,
    weather: Table | None = None,
) -> pd.DataFrame:
    """Day-ahead scores over the file's last `days` days: a row for each `channel` and `model`.

    The other columns are those of `dsoflex.forecast.backtest.backtest`, with `crps` and `pinball`
    in kW. `file` only serves to name the meter file in an InputError.
    """
    problems = InputProblems()
    if days < 1:
        problems.add("", "--backtest", f"should be at least 1 day, not {days}")
    problems += _home_and_seed_problems(meter, file, home, seed)
    problems.raise_any()

    readings = _HomeReadings(meter, file, home)
    end = readings.steps_of(readings.last_day + timedelta(days=1))[0]
    days = min(days, (end - readings.start).days + 1)
    index = readings.steps_before(end, days + settings.history_days)
    weather_frame = _weather_on(weather, index, readings.step, needed_from=end - days * _DAY)
    rows = []
    for channel, history_kw in readings.channels(index).items():
        kind = kind_of(channel)
        for model in _MODELS[kind]:
            try:
                scores = backtest(
                    history_kw,
                    kind=kind,
                    settings=settings.model_copy(update={f"{kind}_model": model}),
                    days=days,
                    rng=np.random.default_rng(seed),
                    weather=weather_frame,
                )
                rows.append({"channel": channel, "model": model, **scores})
            except NoHistoryError as error:
                problems.add(file, channel, f"{error}; {readings.span_text}")
    problems.raise_any()
    return pd.DataFrame(rows).astype({"days": int, "fallback_days": int})


def forecast_channels(
    meter: MeterFile, home: str, index: pd.DatetimeIndex, step: pd.Timedelta
) -> dict[str, pd.Series]:
    """The series to forecast for a home: mean kW in the steps at `index`, NaN without data.

    They are `load` and `pv`, both positive, where the file tells them apart or has only one. Else
    there is `net` alone, positive for import.
    """
    has_readings = meter.homes[home].iloc[:, 1:].notna().any()
    power_kw = meter.resample(home, index, step).loc[:, has_readings]
    pv = {"pv": power_kw["pv_kw"]} if "pv_kw" in power_kw else {}
    if "load_kw" in power_kw:
        return {"load": power_kw["load_kw"], **pv}
    if "import_kw" not in power_kw and "export_kw" not in power_kw:
        return pv
    net_kw = power_kw.get("import_kw", 0) - power_kw.get("export_kw", 0)
    if pv:
        return {"load": net_kw + pv["pv"], **pv}
    return {"net": net_kw}


def kind_of(channel: str) -> Kind:
    """The kind of model for a channel of `forecast_channels`: net power is forecast like load."""
    return "pv" if channel == "pv" else "load"


def _home_and_seed_problems(
    meter: MeterFile, file: Path, home: str | None, seed: int
) -> InputProblems:
    problems = InputProblems()
    if seed < 0:
        problems.add("", "--seed", f"should be 0 or more, not {seed}")
    if home is None and len(meter.homes) > 1:
        problems.add(file, "", f"has the homes {quoted_names(meter.homes)}; choose one with --home")
    elif home is not None and home not in meter.homes:
        hint = suggestion(home, meter.homes) or f"; it has {quoted_names(meter.homes)}"
        problems.add(file, "--home", f"has no home '{home}'{hint}")
    return problems


class _HomeReadings:
    """One home of a meter file, on even steps of about the length that the file ends with."""

    def __init__(self, meter: MeterFile, file: Path, home: str | None) -> None:
        self._meter = meter
        self._home = home or next(iter(meter.homes))
        minutes = meter.homes[self._home]["minutes"]
        self.step = _forecast_step(minutes.iloc[-100:].median(), file)
        self.start = minutes.index[0]
        self.end = minutes.index[-1] + pd.Timedelta(minutes=minutes.iloc[-1])
        self.last_day: date = minutes.index[-1].date()
        self.span_text = f"the data runs from {self.start.date()} to {self.last_day}"

    def steps_of(self, day: date) -> pd.DatetimeIndex:
        """The steps of a local day, which may have 23 or 25 hours."""
        start, end = (
            local_instant(midnight, self.start.tz)
            for midnight in pd.date_range(day, periods=2).to_pydatetime()
        )
        return pd.date_range(start, end, freq=self.step, inclusive="left", name="time")

    def steps_before(self, time: pd.Timestamp, days: int) -> pd.DatetimeIndex:
        """The last `days` of steps that have data and lie before `time`, in step with it."""
        steps_without_data = max(0, (time - self.end) // self.step)
        end = time - steps_without_data * self.step
        count = min(days * _DAY // self.step, (end - self.start) // self.step)
        return pd.date_range(end=end - self.step, periods=max(count, 1), freq=self.step)

    def channels(self, index: pd.DatetimeIndex) -> dict[str, pd.Series]:
        return forecast_channels(self._meter, self._home, index, self.step)


def _forecast_step(file_minutes: float, file: Path) -> pd.Timedelta:
    """The shortest of the usual steps that is no shorter than the file's."""
    if file_minutes > _STEP_MINUTES[-1]:
        cause = (
            f"has steps of {file_minutes:g} minutes; a forecast needs {_STEP_MINUTES[-1]} or less"
        )
        raise bad_input(file, "", cause)
    return pd.Timedelta(minutes=min(usual for usual in _STEP_MINUTES if usual >= file_minutes))


def _weather_on(
    weather: Table | None, index: pd.DatetimeIndex, step: pd.Timedelta, *, needed_from: pd.Timestamp
) -> pd.DataFrame | None:
    """The weather may start later than the history, but not later than what is forecast."""
    if weather is None:
        return None
    return weather.resample(index[index >= min(weather.start, needed_from)], step)


def _notices(forecasts: dict[str, Forecast], *, has_weather: bool) -> list[str]:
    notices = [
        f"Forecast of {channel}: {text}"
        for channel, predicted in forecasts.items()
        for text in predicted.notices
    ]
    if list(forecasts) == ["pv"]:
        notices.append("The file has only PV, so the scenarios hold no load.")
    if has_weather and "pv" not in forecasts:
        notices.append("The weather is not used: only the forecast of a PV channel takes it.")
    return notices


def _quantile_rows(channel: str, predicted: Forecast, index: pd.DatetimeIndex) -> pd.DataFrame:
    names = ["mean_kw", *(f"q{100 * level:g}_kw" for level in predicted.levels)]
    values_kw = _rounded(np.vstack([predicted.mean, predicted.quantiles]))
    labels = {"time": index, "channel": channel, "model": predicted.model}
    return pd.DataFrame(labels | dict(zip(names, values_kw, strict=True)))


def _net_scenarios(
    forecasts: dict[str, Forecast], index: pd.DatetimeIndex, count: int, seed: int
) -> pd.DataFrame:
    noise = Noise(seed, "forecast", count)
    net_kw = np.zeros((count, len(index)))
    for channel, predicted in forecasts.items():
        channel_kw = sample(predicted, noise, channel)
        net_kw += -channel_kw if channel == "pv" else channel_kw
    names = [f"s{number + 1}" for number in range(count)]
    return pd.DataFrame(_rounded(net_kw.T), index, names).reset_index()


def _rounded(values: np.ndarray) -> np.ndarray:
    # Adding zero turns -0.0 into 0.0.
    return values.round(_DECIMALS) + 0.0
