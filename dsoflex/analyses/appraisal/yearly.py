"""Recorded power over many days, and what it curtails, sheds and loses on any net."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandapower as pp
import pandas as pd

from dsoflex.analyses.reinforcement.loading import NodalInjections
from dsoflex.analyses.year.span import Span
from dsoflex.case.schema import network_events
from dsoflex.grid.model.events import build_timeline
from dsoflex.simulation.assessment import Assessment, PointPower, assess
from dsoflex.simulation.operation import Operation

SUMS = ["violated_hours", "curtailed_kwh", "unserved_kwh", "losses_kwh"]


@dataclass(frozen=True)
class RecordedPower:
    """The feeder under one strategy, in the steps that every meter has."""

    injections: NodalInjections
    power: PointPower
    """The same, with what the last resort needs to know of it."""
    day_of_step: np.ndarray

    @classmethod
    def of(cls, spans: Iterable[tuple[Span, Operation]]) -> Self:
        """In single precision, as `power.npz` stores it."""
        parts = []
        for span, operation in spans:
            power = [of[0, span.is_recorded].astype(np.float32) for of in operation.at_points]
            steps = period_steps(span, span.is_recorded)
            parts.append((steps, span.day_of_step[span.is_recorded], *power))
        steps, days, *arrays = map(np.concatenate, zip(*parts, strict=True))
        whole = PointPower(*arrays)
        return cls(injections_of(span, steps, whole.p_kw, whole.q_kvar), whole, days)

    def of_steps(self, steps: slice) -> Self:
        """These steps, each on its own."""
        injections = self.injections.of_steps(steps)
        return type(self)(injections, self.power.at(steps), self.day_of_step[steps])

    def by_step(self, net: pp.pandapowerNet) -> pd.DataFrame:
        """`day` and the `step_figures` on `net`."""
        tables = [
            step_figures(assess(feeder, self.power.at(steps), flow))
            for steps, feeder, flow in self.injections.flows(net)
        ]
        return pd.concat(tables, ignore_index=True).assign(day=self.day_of_step)


def step_figures(found: Assessment) -> pd.DataFrame:
    """The `SUMS` and the feeder's extremes in each step of a single scenario."""
    violated_hours = ~found.is_safe * found.feeder.horizon.hours
    sums = (violated_hours, found.curtailed_kwh, found.shed_kwh, found.losses_kwh)
    columns = dict(zip(SUMS, sums, strict=True)) | found.extremes
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, dtype=float)


def period_steps(span: Span, is_taken: np.ndarray) -> np.ndarray:
    """The numbers in the period of the span's steps that `is_taken[step]` marks."""
    return span.period.first_steps[span.days.start] + np.flatnonzero(is_taken)


def injections_of(
    span: Span, steps: np.ndarray, p_kw: np.ndarray, q_kvar: np.ndarray
) -> NodalInjections:
    """Power in these `steps` of the period, on the feeder of any of its spans."""
    setup = span.setup
    horizon = span.period.horizon(range(len(span.period)))
    timeline = build_timeline(setup.grid.net, horizon, network_events(setup.case.events))
    return NodalInjections(setup.realised.feeder, timeline.of_steps(steps), p_kw, q_kvar)
