"""What a study found, in plain sentences."""

import re
from typing import Any, NamedTuple

import numpy as np

from dsoflex.core.notices import joined
from dsoflex.report.formatting import (
    MISSING,
    VIOLATION_KINDS,
    counted,
    percent,
)
from dsoflex.report.tables import recorded_breaches, violations_by_size
from dsoflex.results.folder import Results
from dsoflex.results.verdict import falls_short, reached_in_words, verdict_of

Summary = dict[str, Any]

_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) (?=kWh?\b|pu\b|round)")
_BEYOND_RELIEF = "Not even curtailing PV and shedding load can clear all of it."
_HOME_STATUSES = {
    "changed": "Shifts {:,.2f} kWh.",
    "holding": "Holds its default, whatever load and sun come.",
    "unchanged": "Is left alone.",
    "inflexible": "Offers no flexibility.",
    "dropped_out": "Dropped out of the negotiation.",
}


class Verdict(NamedTuple):
    """The answer at the top of the report, and in the terminal."""

    tone: str
    """`good`, `doubtful` or `bad`."""
    headline: str
    lead: str
    parts: dict[str, list[str]]
    """Paragraphs under their headings."""
    brief: list[str]
    """The verdict's name, and the first of those sentences, for the terminal."""


def verdict(results: Results) -> Verdict:
    summary = results.summary
    parts = {
        "How sure it is": _certainty(summary),
        "What it took": _effort(results),
        "What remains": _remainder(results),
    }
    name = verdict_of(summary).replace("_", " ").capitalize()
    brief = [f"{name}. {_calls(summary)}", _safe_scenarios(summary), *_recorded_day(summary)]
    brief += [f"Still {kind.replace('_', ' ')}: {text}" for kind, text in _worst_by_kind(results)]
    if not summary["after"]["relief_clears"]:
        brief.append(_BEYOND_RELIEF)
    for heading, lines in parts.items():
        parts[heading] = [_SPACE_BEFORE_UNIT.sub("\N{NO-BREAK SPACE}", line) for line in lines]
    tone, headline = _tone_and_headline(summary)
    return Verdict(tone, headline, _lead(summary), parts, brief)


def _tone_and_headline(summary: Summary) -> tuple[str, str]:
    if verdict_of(summary) == "violations_remain":
        return "bad", "Not safe: violations remain"
    if verdict_of(summary) == "at_risk":
        if falls_short(summary):
            share = percent(summary["safe_scenario_share"])
            return "doubtful", f"At risk: limits hold in only {share} of scenarios"
        return "doubtful", "At risk: the recorded day breaks a limit"
    if summary["changed_homes"]:
        return "good", "Safe, with the homes' flexibility"
    if _holding_homes(summary):
        return "good", "Safe, if some homes hold their default"
    return "good", "Safe, and no home has to change"


def _violations(number: int) -> str:
    return counted(number, "violation") if number else "no violation"


def _lead(summary: Summary) -> str:
    before = summary["before"]["violations"]
    after = summary["after"]["violations"]
    if not (summary["changed_homes"] or _holding_homes(summary)) and before == after:
        return f"On the expected day the feeder has {_violations(before)}."
    opening = f"With the homes left alone, the feeder has {_violations(before)} on the expected day"
    if before or after:
        return f"{opening}. With the plan it has {after or 'none'}."
    risk = 1 - summary["before"]["safe_scenario_share"]
    if not risk:
        return f"{opening}, and none with the plan."
    return (
        f"{opening}, but forecasts err: it breaks a limit in {percent(risk)} of the ways the day "
        f"could go. With the plan, that is {percent(1 - summary['safe_scenario_share'])}."
    )


def _safe_scenarios(summary: Summary) -> str:
    low, high = map(percent, summary["safe_scenario_interval"])
    return (
        f"All limits hold all day in {percent(summary['safe_scenario_share'])} of "
        f"{summary['test_scenarios']:,} fresh scenarios (95% interval {low} to {high})."
    )


def _recorded_day(summary: Summary) -> list[str]:
    """Empty if the data lacks the day."""
    if "actual" not in summary:
        return []
    before, after = (summary["actual"][stage]["violations"] for stage in ("before", "after"))
    return [f"Violations on the recorded day: {before} before, {after} after."]


def _certainty(summary: Summary) -> list[str]:
    if summary["confidence"]:
        aim = f"The aim was {percent(summary['confidence'])}."
    else:
        aim = "The plan aimed at the expected day alone."
    lines = [f"{_safe_scenarios(summary)} The planning never saw them. {aim}"]
    lines += _recorded_day(summary)
    if stated := summary.get("stated"):
        lines.append(f"{_as_stated(stated)} {reached_in_words(stated)}")
    return lines


def _as_stated(stated: Summary) -> str:
    opening = "At the powers that its own file states, the net has"
    if not stated["converged"]:
        return f"{opening} no power flow solution."
    return (
        f"{opening} {stated['min_vm_pu']:.3f} to {stated['max_vm_pu']:.3f} pu, loading up to "
        f"{stated['max_loading_percent']:.0f}%, and {_violations(stated['violations'])}."
    )


def _holding_homes(summary: Summary) -> int:
    """Those that are called without a change. Results of version 0.2.0 have none."""
    return max(summary.get("called_homes", 0) - summary["changed_homes"], 0)


def _calls(summary: Summary) -> str:
    if not summary["rounds"]:
        return "No home was asked to change."
    text = (
        f"{summary['changed_homes']:,} of {counted(summary['homes'], 'home')} confirmed a change "
        f"in {counted(summary['rounds'], 'round')}, shifting {summary['shifted_kwh']:,.1f} kWh."
    )
    if holding := _holding_homes(summary):
        text += f" {counted(holding, 'home')} agreed to hold the default."
    return text


def _effort(results: Results) -> list[str]:
    summary = results.summary
    if not summary["homes"]:
        return ["Nothing: the study has no homes that could help."]
    if not summary["changed_homes"]:
        return [_calls(summary)]
    most_kwh = results.homes["shifted_kwh"].max()
    lines = [f"{_calls(summary)} One home shifts at most {most_kwh:,.1f} kWh."]
    expected = _remedial_action(summary["before"], with_margins=False)
    with_margins = _remedial_action(summary["before"], with_margins=True)
    needs = []
    if expected:
        needs.append(f"{expected} on the expected day")
    if with_margins and with_margins != expected:
        needs.append(f"{with_margins} to keep a margin for forecast errors")
    if needs:
        lines.append(f"Without the plan, the operator would have to {', or '.join(needs)}.")
    return lines


def _remainder(results: Results) -> list[str]:
    summary = results.summary
    after = summary["after"]
    lines = [f"{VIOLATION_KINDS[kind][0]}: {text}" for kind, text in _worst_by_kind(results)]
    lines = lines or ["No violation on the expected day."]
    if breaches := recorded_breaches(summary):
        lines.append(f"On the recorded day: {joined(breaches)}.")
    if "planned" in summary and after["violations"] != summary["planned"]["violations"]:
        lines.append(
            f"The plan as meant had {_violations(summary['planned']['violations'])}. The "
            "difference comes from surprises, or from homes that did not deliver."
        )
    if not after["relief_clears"]:
        lines.append(_BEYOND_RELIEF)
    elif action := _remedial_action(after, with_margins=False):
        lines.append(f"To clear it, the operator would have to {action}.")
    elif action := _remedial_action(after, with_margins=True):
        lines.append(f"To keep a margin for forecast errors, the operator would have to {action}.")
    return lines


def _worst_by_kind(results: Results) -> list[tuple[str, str]]:
    """Each kind of violation that remains, and where it is worst."""
    kind_of_title = {title: kind for kind, (title, _) in VIOLATION_KINDS.items()}
    worst = []
    for title, violations in violations_by_size(results, "after").groupby("kind", sort=False):
        row = violations.iloc[0]
        other_count = len(violations) - 1
        size = "" if row["value"] == MISSING else f" ({row['value']} against {row['limit']})"
        others = f", and at {counted(other_count, 'other place')}" if other_count else ""
        worst.append((kind_of_title[title], f"{row['place']} at {row['time']}{size}{others}."))
    return worst


def _remedial_action(stage: Summary, *, with_margins: bool) -> str:
    """The curtailment and load shedding that clear a stage's violations; empty if there is none."""
    prefix = "cautious_" if with_margins else ""
    templates = {"curtailment_kwh": "curtail {} kWh of PV", "shedding_kwh": "shed {} kWh of load"}
    actions = []
    for key, template in templates.items():
        if energy_kwh := stage[prefix + key]:
            amount = f"{energy_kwh:,.1f}" if energy_kwh >= 0.1 else "under 0.1"
            actions.append(template.format(amount))
    return joined(actions)


def burden(results: Results) -> str:
    """How evenly the shifted energy is spread over the homes."""
    shifted_kwh = np.sort(results.homes["shifted_kwh"].to_numpy())[::-1]
    half_count = int(np.searchsorted(shifted_kwh.cumsum(), shifted_kwh.sum() / 2)) + 1
    home_count = len(shifted_kwh)
    unchanged_count = int((shifted_kwh == 0).sum())
    unchanged = counted(unchanged_count, "home") if unchanged_count else "no home"
    return (
        f"Half of the shifted energy falls on {half_count:,} of {counted(home_count, 'home')}. "
        f"The plan leaves {unchanged} unchanged."
    )


def home_notes(results: Results, names: list[str]) -> list[str]:
    """For each of these homes, where it is and what it does."""
    notes = []
    for home in results.homes.set_index("home").loc[names].itertuples():
        phase = f", phase {home.phase}" if results.summary["three_phase"] else ""
        status = _HOME_STATUSES[home.status].format(home.shifted_kwh)
        remark = f" Note: {home.note}." if home.note else ""
        notes.append(f"Group {home.group}, at bus {home.bus}{phase}. {status}{remark}")
    return notes
