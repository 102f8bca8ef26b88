"""What the figures of `summary.json` amount to."""

from collections.abc import Mapping
from typing import Any, Literal

from dsoflex.core.notices import joined

Verdict = Literal["safe", "at_risk", "violations_remain"]


def verdict_of(summary: Mapping[str, Any]) -> Verdict:
    """From the figures of `summary.json`, so it also serves results that state no verdict."""
    if summary["status"] != "safe":
        return "violations_remain"
    return "at_risk" if falls_short(summary) or fails_on_recorded_day(summary) else "safe"


def falls_short(summary: Mapping[str, Any]) -> bool:
    """Whether fewer fresh scenarios are safe than the confidence asks for."""
    return bool(summary["safe_scenario_share"] < summary["confidence"])


def fails_on_recorded_day(summary: Mapping[str, Any]) -> bool:
    """Whether the data covers the day, and the plan breaks a limit on that power."""
    return "actual" in summary and summary["actual"]["after"]["violations"] > 0


def reached_in_words(stated: Mapping[str, Any]) -> str:
    """How much of the powers that the net states the study's day reaches; `stated` is that key."""
    reached = [
        f"{stated[side]['reached_share']:.0%} of the net's stated {side} "
        f"of {stated[side]['stated_kw']:,.1f} kW"
        for side in ("load", "generation")
        if stated[side]["stated_kw"]
    ]
    return f"The study's day reaches {joined(reached)}." if reached else ""
