"""Numbers and the study's terms, as a reader would write them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dsoflex.report.charts.primitives import clock_labels
from dsoflex.results.folder import Results
from dsoflex.simulation.strategies import STRATEGIES

MISSING = "–"
VIOLATION_KINDS = {
    "overvoltage": ("Voltage too high", "{:.4f} pu"),
    "undervoltage": ("Voltage too low", "{:.4f} pu"),
    "overload": ("Overload", "{:.1f}%"),
    "unbalance": ("Voltage unbalance", "{:.2f}%"),
    "import": ("Import above the cap", "{:,.1f} kW"),
    "export": ("Export above the cap", "{:,.1f} kW"),
    "unsupplied": ("No supply", ""),
    "not_converged": ("No power flow solution", ""),
}
"""For each kind of violation, its name and the form of its values."""

_METHOD_NAMES = {
    "R² alone": "R² alone",
    "epso": "Swarm",
    "opf": "OPF",
    "hybrid": "Swarm around OPF",
    "all-knowing": "All-knowing planner",
}


def formatted(value: float | None, template: str) -> str:
    return MISSING if pd.isna(value) else template.format(value)


def counted(number: int, noun: str) -> str:
    """Such as "1 home" or "1,200 homes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    """Never rounds to all or to none."""
    if share not in (0, 1):
        share = min(max(share, 0.001), 0.999)
    return f"{share:.1%}".replace(".0%", "%")


def duration(minutes: float) -> str:
    """Such as "1 h 30 min" or "2 h"."""
    hours, rest = divmod(round(minutes), 60)
    return " ".join(f"{number} {unit}" for number, unit in ((hours, "h"), (rest, "min")) if number)


def step_runs(is_marked: np.ndarray) -> list[tuple[int, int]]:
    """The first and last step of each unbroken run of marked steps."""
    edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
    return [(start, end - 1) for start, end in edges.reshape(-1, 2).tolist()]


def step_spans(times: ArrayLike, is_marked: np.ndarray) -> list[str]:
    """Such as ["09:00", "11:00 to 13:00"], by the starts of the marked steps."""
    runs = step_runs(is_marked)
    labels = clock_labels(times) if runs else []
    return [
        labels[first] if first == last else f"{labels[first]} to {labels[last]}"
        for first, last in runs
    ]


def violation_place(violation: dict[str, Any]) -> str:
    """Such as "transformer 0 (its name), phase a"."""
    place = violation["element"].replace("trafo", "transformer").replace("ext_grid", "source")
    if violation["name"] and str(violation["name"]) != place.split()[-1]:
        place += f" ({violation['name']})"
    if violation["phase"]:
        place += f", phase {violation['phase']}"
    return place


def method_names(results: Results) -> list[str]:
    """A name for each row of the comparison. The study's own method is marked."""
    labels = _METHOD_NAMES | {kind.label.lower(): kind.label for kind in STRATEGIES.values()}
    names = []
    for method in results.comparison["method"]:
        name = labels.get(method, method)
        names.append(f"{name} (this plan)" if method == results.summary["method"] else name)
    return names
