"""Which days may be at risk, and the quick mode's sample of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dsoflex.analyses.year.span import Span
from dsoflex.core.rng import generator
from dsoflex.simulation.assessment import PointPower, assess
from dsoflex.simulation.operation import Operation

_STRESS = 1.25
_MEMORY_DAYS = 14
"""A day is forecast if so much more power would break a limit on it, or so many days before."""
_WORST_DAYS = 2
_QUIET_SHARE = 0.25
"""Of a sample goes to the days that cut nothing."""


class Screening(NamedTuple):
    """Of the feeder without control; each is [day]."""

    is_suspect: np.ndarray
    """A forecast may find the day at risk, and the data has it."""
    curtailed_kwh: np.ndarray
    """By the last resort."""
    shed_kwh: np.ndarray

    @classmethod
    def of(cls, spans: Iterable[tuple[Span, Operation]], *, foresight: bool) -> Self:
        by_span = [_by_day(*pair) for pair in spans]
        is_stressed, is_missing, *last_resort_kwh = np.concatenate(by_span, axis=1)
        # A forecast learns from the days before. Those before the period are not known here.
        memory = 1 if foresight else _MEMORY_DAYS
        padded = np.append(np.full(memory, not foresight), is_stressed)
        is_suspect = np.lib.stride_tricks.sliding_window_view(padded, memory + 1).any(axis=1)
        return cls(is_suspect & (is_missing == 0), *last_resort_kwh)


def _by_day(span: Span, left_alone: Operation) -> np.ndarray:
    found = left_alone.assessment
    more_power = PointPower.of_totals(_STRESS * found.power.p_kw, _STRESS * found.power.q_kvar)
    is_violated = ~found.safety.within_limits[0]
    is_stressed = is_violated | ~assess(found.feeder, more_power).safety.within_limits[0]
    # What an outage alone cuts off is past the homes' help.
    cut_kwh = (found.curtailed_kwh[0], found.shed_kwh[0] * is_violated)
    day = span.day_of_step - span.days.start
    return np.array(
        [
            np.bincount(day, is_stressed) > 0,
            np.isin(span.days, span.missing_days),
            *(np.bincount(day, kwh) for kwh in cut_kwh),
        ]
    )


class _Stratum(NamedTuple):
    size: int
    """Its number of days."""
    drawn: np.ndarray
    weights: np.ndarray
    """Each drawn day's figure times this estimates the stratum's total."""

    @classmethod
    def of(cls, days: np.ndarray, sizes: np.ndarray, count: int, rng: np.random.Generator) -> Self:
        """Systematic sampling along `days`, with probabilities in proportion to their `sizes`."""
        if len(days) <= count:
            return cls(len(days), days, np.full(len(days), len(days)))
        shares = sizes / sizes.sum()
        picks = np.searchsorted(shares.cumsum(), (np.arange(count) + rng.random()) / count)
        return cls(len(days), days[picks], 1 / shares[picks])


@dataclass(frozen=True)
class Sample:
    """A stratified random sample of the suspect days.

    Of those that shed load without control, and of those that curtail, it has the two worst, and
    others from the hardest to the mildest. It also has some that cut nothing.
    """

    strata: Sequence[_Stratum]

    @classmethod
    def of(cls, screening: Screening, seed: int, count: int) -> Self:
        """Of about `count` days."""
        rng = generator(seed, "sample of days")
        sheds = screening.is_suspect & (screening.shed_kwh > 0)
        curtails = screening.is_suspect & (screening.curtailed_kwh > 0) & ~sheds
        quiet = np.flatnonzero(screening.is_suspect & ~sheds & ~curtails)
        stresses = [
            (np.flatnonzero(mask), kwh)
            for mask, kwh in ((sheds, screening.shed_kwh), (curtails, screening.curtailed_kwh))
            if mask.any()
        ]
        quiet_count = max(int(_QUIET_SHARE * count), 2) if stresses else count
        strata = [_Stratum.of(quiet, np.ones(len(quiet)), quiet_count, rng)]
        for days, kwh in stresses:
            worst, others = np.split(days[np.argsort(-kwh[days], kind="stable")], [_WORST_DAYS])
            drawn_count = max((count - quiet_count) // len(stresses) - _WORST_DAYS, 2)
            # Some figures grow with the energy that is cut, and some are alike on all these days.
            sizes = kwh[others] + kwh[days].mean() / 2
            strata += [
                _Stratum.of(worst, kwh[worst], _WORST_DAYS, rng),
                _Stratum.of(others, sizes, drawn_count, rng),
            ]
        return cls([stratum for stratum in strata if stratum.size])

    @property
    def days(self) -> list[int]:
        return sorted({day for stratum in self.strata for day in stratum.drawn.tolist()})

    def total(self, by_day: pd.Series) -> tuple[float, float]:
        """The sum over all suspect days of what `by_day` has for the drawn ones, and its error.

        It is Hansen and Hurwitz's estimator. The error is half the width of a 95 % interval, with
        Satterthwaite's degrees of freedom; it gives no credit for the order of the days.
        """
        total = 0.0
        variances = []
        freedoms = []
        for size, drawn, weights in self.strata:
            estimates = weights * by_day.reindex(drawn, fill_value=0).to_numpy(float)
            total += estimates.mean()
            if len(drawn) < size:
                variances.append(estimates.var(ddof=1) / len(drawn))
                freedoms.append(len(drawn) - 1)
        variance = sum(variances)
        if variance < 1e-18:
            return total, 0.0
        freedom = variance**2 / (np.square(variances) / freedoms).sum()
        return total, float(stdtrit(freedom, 0.975) * np.sqrt(variance))
