"""What share of a confirmed change a meter shows under uncertain load, and the verdict on that.

For each home, over the steps of the horizon:

    measured − confirmed = (share − 1)·change + sensitivity·weather + noise

The weather is one series for the whole feeder: the common factor of a one-factor analysis of the
study's scenarios. They also give each home's sensitivity to it (its factor loading), the size of
the home's own noise, and the autocorrelation of both. All shares and the weather are estimated
together by generalised least squares, so every meter and every step helps to tell a cloud from a
failure to deliver, and such a failure does not pass for weather.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from sklearn.decomposition import FactorAnalysis
from sklearn.exceptions import ConvergenceWarning

from dsoflex.dso.subnetwork import shifted_kwh

_METER_ERROR_KW = 0.02
_LOCAL_WEATHER_SHARE = 0.2
"""Roofs differ in tilt and clouds, so this much of the weather's effect is also a home's own."""
_TRACKING_ERROR_SHARE = 0.1
"""A device follows its schedule to within this share of the change in each step."""
_REWEIGHTING_PASSES = 3
ENOUGH_SHARE = 0.8
"""A home that delivers this much is not said to fall short, however sure the figure is."""

_STANDARD_ERRORS = 1.645
"""A 90 % interval: its upper end lies below the true share for one home in twenty."""
_MIN_REQUEST_KWH = 1e-3


class Observation(NamedTuple):
    """One home's readings."""

    averaging: np.ndarray
    """[reading, step]: the weights that make each reading the mean of its steps."""
    deviation_kw: np.ndarray
    """[reading]: measured less confirmed."""
    change_kw: np.ndarray
    """[step]: confirmed less default."""


def observe(
    deviation_kw: np.ndarray, change_kw: np.ndarray, reading_of_step: np.ndarray
) -> Observation:
    """One home's observation from three arrays over the steps; an unmeasured deviation is NaN.

    Steps that lie in one row of the meter file count as one reading.
    """
    is_measured = ~np.isnan(deviation_kw)
    readings = np.unique(reading_of_step[is_measured])
    in_reading = (readings[:, None] == reading_of_step) & is_measured
    averaging = in_reading / in_reading.sum(axis=1, keepdims=True)
    return Observation(averaging, averaging @ np.nan_to_num(deviation_kw), change_kw)


class Estimate(NamedTuple):
    """Arrays over the homes."""

    share: np.ndarray
    """Of the confirmed change; NaN for a home whose readings cover none of its change."""
    standard_error: np.ndarray
    """Of the share."""
    misfit: np.ndarray
    """Root mean square of the whitened residuals: about 1 on a day like the home's scenarios."""


class _WhitenedHome(NamedTuple):
    """One home's regression, in coordinates in which its noise is white with unit variance."""

    deviation: np.ndarray
    """[reading]"""
    weather_effect: np.ndarray
    """[reading, step]: the effect on each reading of one unit of weather in each step."""
    gain: np.ndarray
    """[reading]: its product with the deviation is the least-squares estimate of share − 1."""
    change_direction: np.ndarray
    """[reading]: the change, at length 1; zero if there is none."""

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """`values` without their projection on the change: what no share could explain."""
        return values - np.multiply.outer(self.change_direction, self.change_direction @ values)

    def misfit(self, weather: np.ndarray) -> float:
        residual = self.unexplained(self.deviation - self.weather_effect @ weather)
        degrees_of_freedom = max(len(residual) - 1, 1)
        return np.sqrt(residual @ residual / degrees_of_freedom)


class _CommonFactor(NamedTuple):
    """The one-factor model of the homes' base load in one step."""

    sensitivity_kw: np.ndarray
    """[home]: the change in power per unit of weather."""
    noise_std_kw: np.ndarray
    """[home]: the standard deviation that the weather leaves unexplained."""
    weather: np.ndarray
    """[scenario]"""


class DeliveryEstimator:
    """Estimates the delivered shares, given scenarios of base load as [home, scenario, step]."""

    def __init__(self, scenarios_kw: np.ndarray) -> None:
        anomaly_kw = scenarios_kw.astype(float)
        anomaly_kw -= anomaly_kw.mean(axis=1, keepdims=True)
        factors = [_common_factor(step_kw) for step_kw in anomaly_kw.transpose(2, 1, 0)]
        # The step is the last axis of all three.
        self._sensitivity_kw = np.array([factor.sensitivity_kw for factor in factors]).T
        self._noise_std_kw = np.array([factor.noise_std_kw for factor in factors]).T
        weather = np.array([factor.weather for factor in factors]).T
        self._weather_correlation = toeplitz(_autocorrelation(weather))
        noise_kw = anomaly_kw - self._sensitivity_kw[:, None] * weather
        self._noise_autocorrelation = [_autocorrelation(home_kw) for home_kw in noise_kw]

    def estimate(self, observations: Sequence[Observation]) -> Estimate:
        """Takes one observation for each home, in the order of the scenarios."""
        homes = [self._whiten(row, observation) for row, observation in enumerate(observations)]
        misfit = np.ones(len(homes))
        # A home that strays from its scenarios gets a wider interval, and less say in the weather.
        for _ in range(_REWEIGHTING_PASSES):
            weather, weather_covariance = self._weather_posterior(homes, misfit.clip(1) ** -2)
            misfit = np.array([home.misfit(weather) for home in homes])
        share = np.full(len(homes), np.nan)
        standard_error = np.full(len(homes), np.nan)
        for row, home in enumerate(homes):
            if home.gain.any():
                exposure = home.gain @ home.weather_effect
                share[row] = 1 + home.gain @ home.deviation - exposure @ weather
                noise_variance = max(misfit[row], 1) ** 2 * (home.gain @ home.gain)
                weather_variance = exposure @ weather_covariance @ exposure
                standard_error[row] = np.sqrt(noise_variance + weather_variance)
        return Estimate(share, standard_error, misfit)

    def _noise_covariance(self, row: int, change_kw: np.ndarray) -> np.ndarray:
        """[step, step] in kW²: base load, local weather, the meter and the devices' tracking."""
        std_kw = self._noise_std_kw[row]
        sensitivity_kw = self._sensitivity_kw[row]
        covariance = np.outer(std_kw, std_kw) * toeplitz(self._noise_autocorrelation[row])
        local_weather = _LOCAL_WEATHER_SHARE**2 * np.outer(sensitivity_kw, sensitivity_kw)
        covariance += local_weather * self._weather_correlation
        covariance += np.diag(_METER_ERROR_KW**2 + (_TRACKING_ERROR_SHARE * change_kw) ** 2)
        return covariance

    def _whiten(self, row: int, observation: Observation) -> _WhitenedHome:
        averaging = observation.averaging
        covariance = averaging @ self._noise_covariance(row, observation.change_kw) @ averaging.T
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        steps_to_whitened = whitening @ averaging
        change = steps_to_whitened @ observation.change_kw
        norm = float(np.linalg.norm(change))
        # An infinite norm gives a home without a change zero gain.
        norm = norm if norm > 1e-6 else np.inf
        return _WhitenedHome(
            deviation=whitening @ observation.deviation_kw,
            weather_effect=steps_to_whitened * self._sensitivity_kw[row],
            gain=change / norm**2,
            change_direction=change / norm,
        )

    def _weather_posterior(
        self, homes: Sequence[_WhitenedHome], weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weather's mean [step] and covariance [step, step], from what no share explains."""
        prior = self._weather_correlation
        precision = np.zeros(prior.shape)
        evidence = np.zeros(len(prior))
        for home, weight in zip(homes, weights, strict=True):
            weighted_effect = weight * home.unexplained(home.weather_effect).T
            precision += weighted_effect @ home.weather_effect
            evidence += weighted_effect @ home.deviation
        # (prior⁻¹ + precision)⁻¹, in a form that allows a singular prior.
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ precision, prior)
        return covariance @ evidence, covariance


def _common_factor(anomaly_kw: np.ndarray) -> _CommonFactor:
    """Fits [scenario, home] of zero mean. Without a significant factor, all of it is noise."""
    std_kw = anomaly_kw.std(axis=0)
    sensitivity_kw = np.zeros(len(std_kw))
    varies = std_kw > 1e-4
    standardised = anomaly_kw[:, varies] / std_kw[varies]
    scenarios, homes = standardised.shape
    # The largest eigenvalue of the correlation of independent homes reaches
    # (1 + √(homes / scenarios))² by chance (Marchenko and Pastur).
    threshold = 1.15 * (1 + np.sqrt(homes / scenarios)) ** 2
    if homes < 2 or np.linalg.norm(standardised, 2) ** 2 / scenarios < threshold:
        return _CommonFactor(sensitivity_kw, std_kw, np.zeros(scenarios))
    model = FactorAnalysis(1, tol=0.1, max_iter=30, svd_method="lapack")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        weather = model.fit_transform(standardised)[:, 0]
    # A factor's sign is arbitrary, but must agree from step to step.
    sign = np.copysign(1, model.components_.sum())
    sensitivity_kw[varies] = sign * model.components_[0] * std_kw[varies]
    noise_std_kw = np.sqrt((std_kw**2 - sensitivity_kw**2).clip(0))
    return _CommonFactor(sensitivity_kw, noise_std_kw, sign * weather)


def _autocorrelation(series: np.ndarray) -> np.ndarray:
    """[lag] of [scenario, step], by the biased estimator: its Toeplitz matrix is semidefinite."""
    steps = series.shape[1]
    std = series.std(axis=0)
    standardised = np.divide(series, std, out=np.zeros(series.shape), where=std > 1e-4)
    power_spectrum = (np.abs(np.fft.rfft(standardised, 2 * steps)) ** 2).sum(axis=0)
    lagged_products = np.fft.irfft(power_spectrum)[:steps]
    if lagged_products[0] > 0:
        return lagged_products / lagged_products[0]
    return np.eye(1, steps)[0]


def verdict_table(
    change_kw: np.ndarray, is_measured: np.ndarray, estimate: Estimate, step_hours: float
) -> pd.DataFrame:
    """A row for each home. `change_kw` (confirmed less default) and the mask are [home, step]."""
    requested_kwh = shifted_kwh(change_kw, step_hours)
    is_asked = requested_kwh > _MIN_REQUEST_KWH
    # A share from the lesser part of a request would speak for steps that nobody saw.
    is_covered = 2 * np.abs(change_kw * is_measured).sum(axis=1) >= np.abs(change_kw).sum(axis=1)
    share = np.where(is_asked & is_covered, estimate.share, np.nan)
    half_width = _STANDARD_ERRORS * estimate.standard_error
    low = share - half_width
    high = share + half_width
    # The first condition that holds decides.
    conditions = {
        "not asked": ~is_asked,
        "no data": ~is_covered,
        "fell short": (share < ENOUGH_SHARE) & (high < 1),
        "delivered": (share >= ENOUGH_SHARE) & (low > 0.5),
    }
    columns = {
        "requested_kwh": requested_kwh,
        "delivered_share": share,
        "delivered_low": low,
        "delivered_high": high,
        "shortfall_kwh": np.where(is_asked, (1 - share).clip(0, 1) * requested_kwh, 0),
        "verdict": np.select(list(conditions.values()), list(conditions), "cannot tell"),
    }
    return pd.DataFrame(columns).round(3)
