"""What the year showed, in sentences. The terminal and the page share them."""

from typing import Any, NamedTuple

from dsoflex.report.formatting import counted, percent
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategies.rules import NoControl

_SAME_KWH = 0.05
_SAME_SHARE = 0.01
"""Energies closer than the larger of these two are called the same."""


class Answer(NamedTuple):
    tone: str
    headline: str
    lead: str
    parts: dict[str, list[str]]
    """The sentences on each strategy but no control, by its name."""


def is_estimated(figures: dict[str, Any]) -> bool:
    """Whether a strategy's figures in the summary come from a sample of days."""
    return "violated_days_error" in figures


def meanings(results: YearResults) -> str:
    """What each of the year's strategies does."""
    run = [STRATEGIES[key] for key in results.summary["strategies"]]
    settings = results.case["compare"]
    return " ".join(f"{of.label}: {of.meaning.format(**settings)}." for of in run)


def answer(results: YearResults) -> Answer:
    summary = results.summary
    alone = summary["strategies"][NoControl.key]
    days = counted(summary["days"], "day")
    missing_count = len(summary["missing_days"])
    if missing_count:
        days += " with data"
    if alone["violated_days"]:
        tone = "bad"
        headline = (
            f"Without control, the feeder breaks a limit on {alone['violated_days']:,} of {days}."
        )
        lead = [
            f"It is beyond a limit for {amount(alone['violated_hours'])} h in all.",
            _last_resort(alone["curtailed_kwh"], alone["shed_kwh"]),
        ]
    else:
        tone = "doubtful" if summary["warnings"] else "good"
        headline = f"Without control, the feeder keeps its limits on {summary['days']:,} of {days}."
        lead = ["On these days, no strategy has a violation to relieve."]
    if missing_count:
        lead.append(f"Nothing is known of {counted(missing_count, 'day')} without data.")
    if summary["sampled_days"]:
        lead.append(
            "What is planned the day before is estimated from a sample of "
            f"{counted(summary['sampled_days'], 'day')}."
        )
    if summary["foresight"]:
        lead.append("The planner knew each day's load and sun, which no real one does.")
    parts = {
        STRATEGIES[key].label: _sentences(results, key)
        for key in summary["strategies"]
        if key != NoControl.key
    }
    return Answer(tone, headline, " ".join(lead), parts)


def _last_resort(curtailed_kwh: float, shed_kwh: float) -> str:
    cuts = {"generation are curtailed": curtailed_kwh, "load are shed": shed_kwh}
    parts = [f"{amount(kwh)} kWh of {what}" for what, kwh in cuts.items() if kwh]
    return f"As a last resort, {' and '.join(parts)}." if parts else "Nothing is curtailed or shed."


def stated_against_recorded(results: YearResults) -> str | None:
    """How the safety that the plans stated held up on the recorded days."""
    check = results.summary["stated_against_recorded"]
    if not check:
        return None
    stated = check["stated_safe_share"]
    low, high = check["recorded_interval"]
    if stated > high:
        finding = "The plans promised more safety than they gave."
    elif stated < low:
        finding = "The plans were safer than they said."
    else:
        finding = "The stated figure lies within that interval."
    return (
        f"On the {counted(check['days'], 'day')} on which homes were called for schedules, the "
        f"plans stated on average a {percent(stated)} chance of keeping every limit. On recorded "
        f"power, {percent(check['recorded_safe_share'])} of those days kept them (confidence "
        f"interval {percent(low)} to {percent(high)}). {finding}"
    )


def amount(value: float) -> str:
    """With a decimal below 100, and never rounded to nothing."""
    if 0 < value < 0.05:
        return "<0.1"
    return f"{value:,.1f}".removesuffix(".0") if value < 100 else f"{value:,.0f}"


def _sentences(results: YearResults, strategy: str) -> list[str]:
    figures = results.summary["strategies"][strategy]
    alone = results.summary["strategies"][NoControl.key]
    sentences = [_what_remains(figures), _energy_lost(figures, alone), _calls(figures)]
    if not is_estimated(figures):
        sentences.append(_bills(results, strategy))
    return [sentence for sentence in sentences if sentence]


def _what_remains(figures: dict[str, Any]) -> str:
    hours = amount(figures["violated_hours"])
    if is_estimated(figures):
        if not figures["violated_days"]:
            return "No sampled day has a violation; the other days may."
        days = amount(figures["violated_days"])
        return f"Violations remain on an estimated {days} days, for about {hours} h."
    if not figures["violated_days"]:
        return "No violation remains."
    return f"Violations remain on {counted(figures['violated_days'], 'day')}, for {hours} h."


def _energy_lost(figures: dict[str, Any], alone: dict[str, Any]) -> str:
    lost_kwh = _lost_kwh(figures)
    alone_kwh = _lost_kwh(alone)
    if is_estimated(figures):
        return (
            f"An estimated {amount(lost_kwh)} kWh are curtailed or shed, against "
            f"{amount(alone_kwh)} kWh without control."
        )
    if not (lost_kwh or alone_kwh):
        return ""
    change_kwh = lost_kwh - alone_kwh
    if abs(change_kwh) < max(_SAME_KWH, _SAME_SHARE * alone_kwh):
        comparison = "about as much as"
    else:
        comparison = f"{amount(abs(change_kwh))} kWh {'more' if change_kwh > 0 else 'less'} than"
    return f"{amount(lost_kwh)} kWh are curtailed or shed, {comparison} without control."


def _calls(figures: dict[str, Any]) -> str:
    shifted = amount(figures["shifted_kwh"])
    if not figures["called_days"]:
        return f"The homes shift {shifted} kWh." if figures["shifted_kwh"] else ""
    about = "about " if is_estimated(figures) else ""
    return (
        f"Homes are called on {about}{counted(round(figures['called_days']), 'day')}, "
        f"{about}{figures['called_for_nothing_days']:,.0f} of them for nothing, "
        f"and shift {about}{shifted} kWh."
    )


def _bills(results: YearResults, strategy: str) -> str:
    """The change of the bills, and whether the energy that is saved is worth it."""
    figures = results.summary["strategies"][strategy]
    alone = results.summary["strategies"][NoControl.key]
    change = figures["mean_bill_change"]
    if not change:
        return ""
    text = f"A home's bill {'rises' if change > 0 else 'falls'} by {abs(change):,.2f} on average."
    homes = results.homes[results.homes["strategy"] == strategy]
    price = results.case["tariff"]["export_per_kwh"]
    # The tariff puts no fair price on load that is shed.
    if change < 0 or figures["shed_kwh"] < alone["shed_kwh"]:
        return text
    # What the homes curtail themselves is in their bills already.
    saved_kwh = alone["curtailed_kwh"] - figures["curtailed_kwh"] + homes["curtailed_kwh"].sum()
    worth = max(saved_kwh, 0) * price
    cost = homes["bill_change"].sum()
    if figures["called_days"] and cost > worth:
        text += (
            f" In energy alone it does not pay: the homes lose {cost:,.2f} in all, and the "
            f"last-resort curtailment avoided is worth {worth:,.2f} at the export price."
        )
    return text


def _lost_kwh(figures: dict[str, Any]) -> float:
    return figures["curtailed_kwh"] + figures["shed_kwh"]
