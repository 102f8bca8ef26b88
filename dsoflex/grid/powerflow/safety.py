"""The one definition of "safe".

A step is safe if its power flow has a solution, every limit holds, and no connection point in use
is cut off. A point is in use if it has a home, or power in any step of the horizon: a home whose
battery holds its meter at zero has still lost its supply.
"""

from typing import NamedTuple

import numpy as np

from dsoflex.grid.powerflow.constraints import VIOLATION_TOLERANCE
from dsoflex.grid.powerflow.feeder import Feeder, Flow


class Safety(NamedTuple):
    """What is wrong in each step. Leading axes, such as scenarios, are those of the flow."""

    scaled_violation: np.ndarray
    """[..., step, constraint]; −inf throughout a step without a solution, which blames none."""
    solved: np.ndarray
    """bool[..., step]."""
    cut_off: np.ndarray
    """bool[..., step, point]: in use, and without supply."""

    @property
    def violated(self) -> np.ndarray:
        """bool[..., step, constraint]: beyond its limit."""
        # Negated, so that a value that is not a number counts as a violation.
        return ~(self.scaled_violation <= VIOLATION_TOLERANCE)

    @property
    def within_limits(self) -> np.ndarray:
        """bool[..., step]: solved, and no limit is broken. Points may be cut off."""
        return self.solved & (self.scaled_violation <= VIOLATION_TOLERANCE).all(axis=-1)

    @property
    def safe(self) -> np.ndarray:
        """bool[..., step]."""
        return self.within_limits & ~self.cut_off.any(axis=-1)


def assess_safety(feeder: Feeder, p_kw: np.ndarray, flow: Flow) -> Safety:
    """Judges `flow`, the solution for `p_kw` [..., step, point] over the feeder's whole horizon."""
    scaled_violation = feeder.scaled_violation(flow)
    scaled_violation[~flow.converged] = -np.inf
    return Safety(scaled_violation, flow.converged, cut_off(feeder, p_kw))


def cut_off(feeder: Feeder, p_kw: np.ndarray) -> np.ndarray:
    """bool[..., step, point]: in use under `p_kw`, and without supply."""
    in_use = (p_kw != 0).any(axis=-2, keepdims=True) | feeder.has_home
    return in_use & ~feeder.supplied
