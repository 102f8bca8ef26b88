"""The power that a network must carry, and the limits that it breaks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandapower as pp

from dsoflex.grid.model.events import Timeline
from dsoflex.grid.powerflow.constraints import VIOLATION_TOLERANCE
from dsoflex.grid.powerflow.feeder import Feeder, Flow

_CHUNK_VALUES = 1_000_000
"""Steps are solved in chunks of about so many steps times points, to bound the memory."""
_SOLVABLE_SHARES = (0.7, 0.5, 0.3, 0.1)
UNSOLVED = "not_converged"


class Breach(NamedTuple):
    """A limit that is broken, in its worst step."""

    element: str
    row: int
    phase: str
    kind: str
    violation: float
    """Scaled."""
    value: float
    limit: float
    step: int


class Findings(NamedTuple):
    breaches: list[Breach]
    line_percent: dict[int, float]
    """The highest loading of each rated line."""


@dataclass(frozen=True)
class NodalInjections:
    """Power [step, point], positive when consumed."""

    feeder: Feeder
    """It has the points, the limits and the inverters."""
    timeline: Timeline
    p_kw: np.ndarray
    q_kvar: np.ndarray
    """Without the part from Q(U)."""
    start_tap: float | None = None
    """None if the steps follow each other; else as the `taps` of `Feeder.solve`, for each step."""

    def of_steps(self, steps: np.ndarray | slice, start_tap: float = np.nan) -> Self:
        """These steps, each on its own."""
        timeline = self.timeline.of_steps(steps)
        return type(self)(self.feeder, timeline, self.p_kw[steps], self.q_kvar[steps], start_tap)

    def flows(self, net: pp.pandapowerNet) -> Iterator[tuple[slice, Feeder, Flow]]:
        """On `net`, a chunk of steps at a time."""
        size = max(_CHUNK_VALUES // self.p_kw.shape[1], 1)
        feeder = taps = None
        for first in range(0, len(self.p_kw), size):
            steps = slice(first, first + size)
            timeline = self.timeline.of_steps(steps)
            feeder = feeder.with_timeline(timeline) if feeder else self.feeder.on_net(net, timeline)
            if self.start_tap is None:
                flow = feeder.solve_in_sequence(self.p_kw[steps], self.q_kvar[steps], taps)
                taps = None if flow.taps is None else flow.taps[-1]
            else:
                flow = feeder.solve(self.p_kw[steps], self.q_kvar[steps], taps=self.start_tap)
            yield steps, feeder, flow

    def findings(self, net: pp.pandapowerNet) -> Findings:
        """Steps without a solution are one breach, and show others at a share of their power."""
        worst: dict[tuple[str, int, str, str], Breach] = {}
        line_percent: dict[int, float] = {}
        for steps, feeder, flow in self.flows(net):
            breaches = []
            if not flow.converged.all():
                total_kw = np.abs(self.p_kw[steps].sum(axis=1))
                step = int(np.argmax(np.where(flow.converged, -1, total_kw)))
                breaches.append(
                    Breach("network", 0, "", UNSOLVED, total_kw[step], np.nan, np.nan, step)
                )
                flow = _at_solvable_power(feeder, flow, self.p_kw[steps], self.q_kvar[steps])
            for breach in [*breaches, *_breaches(feeder, flow)]:
                known = worst.get(breach[:4])
                if known is None or breach.violation > known.violation:
                    worst[breach[:4]] = breach._replace(step=steps.start + breach.step)
            is_line = feeder.constraints["element"].to_numpy() == "line"
            highest = np.nan_to_num(flow.values[:, is_line]).max(axis=0).tolist()
            lines = feeder.constraints["index"].to_numpy()[is_line].tolist()
            for line, percent in zip(lines, highest, strict=True):
                line_percent[line] = max(percent, line_percent.get(line, 0))
        return Findings(list(worst.values()), line_percent)


def _at_solvable_power(feeder: Feeder, flow: Flow, p_kw: np.ndarray, q_kvar: np.ndarray) -> Flow:
    for share in _SOLVABLE_SHARES:
        steps = np.flatnonzero(~flow.converged)
        lighter = feeder.solve(share * p_kw[steps], share * q_kvar[steps], steps)
        flow.values[steps] = lighter.values
        flow.converged[steps] = lighter.converged
        if flow.converged.all():
            break
    return flow


def _breaches(feeder: Feeder, flow: Flow) -> list[Breach]:
    violation = feeder.scaled_violation(flow)
    violation[~flow.converged] = -np.inf
    broken = np.flatnonzero(violation.max(axis=0) > VIOLATION_TOLERANCE)
    steps = violation[:, broken].argmax(axis=0)
    keys = [
        feeder.constraints[name].to_numpy()[broken]
        for name in ("element", "index", "phase", "kind")
    ]
    figures = [table[steps, broken] for table in (violation, flow.values, feeder.limit)]
    return list(map(Breach, *(column.tolist() for column in (*keys, *figures, steps))))
