"""What went into a study, in plain sentences."""

from typing import Any

from dsoflex.core.notices import joined
from dsoflex.home.devices.equipment import Equipment
from dsoflex.report.formatting import (
    counted,
    percent,
)
from dsoflex.results.folder import Results

_EVENTS = {
    "scale": "Load or PV is scaled",
    "add": "Load or PV is added",
    "slack_voltage": "The upstream voltage is set",
    "tap": "A transformer's tap is set",
    "derate": "A rating is lowered",
    "outage": "A line is out of service",
    "switch": "A switch is operated",
    "substation_cap": "Power at the substation is capped",
}
_MISBEHAVIOURS = {
    "refuse": "decline every request",
    "silent": "never answer",
    "partial": "deliver only {delivered_share:.0%} of their change",
    "late": "deliver {delay_minutes:g} minutes late",
}
_DEVICES = {"pv": "PV", "vehicle": "an electric vehicle"}


def describe_study(results: Results) -> list[str]:
    """A sentence on the feeder, the horizon, and each group, event and misbehaviour."""
    case = results.case
    horizon = case["horizon"]
    times = results.day["time"].drop_duplicates()
    start = times.iloc[0]
    three_phase = results.summary["three_phase"]
    phases = "Each phase is studied." if three_phase else "Its phases count as balanced."
    lines = [
        f"The feeder has {len(results.network.bus):,} buses. {phases}",
        f"The study covers {counted(len(times), 'step')} of {horizon['step_minutes']} minutes from "
        f"{start:%H:%M} on {start:%d %B %Y} ({horizon['timezone']}).",
    ]
    # Under a register, a group's tables are not what each of its homes has.
    groups = {} if "customers" in case else case["homes"]
    stages = case.get("stages", [])
    for name, size in results.homes.groupby("group", sort=False).size().items():
        lines.append(_describe_group(name, size, groups.get(name, {}), in_stages=bool(stages)))
    if stages:
        lines.append(_describe_stage(stages, case.get("stage", stages[-1]["year"])))
    if "customers" in case:
        lines.append("A customer register gives each home's PV and devices.")
    if overrides := case["overrides"]:
        lines.append(f"The settings of {counted(len(overrides), 'home')} differ from the group's.")
    if remedies := _remedies(case.get("remedies", {})):
        lines.append(f"The operator's own remedies are in place: {joined(remedies)}.")
    lines += map(_describe_event, case["events"])
    lines += map(_describe_misbehaviour, case["misbehaviour"])
    return lines


def _describe_group(name: str, size: int, settings: dict[str, Any], *, in_stages: bool) -> str:
    equipment = []
    if "pv" in settings:
        equipment.append(f"{settings['pv']['kwp']:g} kWp of PV")
    if settings.get("external"):
        equipment.append("a real energy management system")
    else:
        kinds = [kind for kind in Equipment.model_fields if settings.get(kind)]
        equipment += [_describe_device(kind, settings[kind]) for kind in kinds]
    verb = "which may have" if in_stages else "each with"
    each_with = f", {verb} {joined(equipment)}" if equipment else ""
    return f"Group {name}: {counted(size, 'home')}{each_with}."


def _describe_stage(stages: list[dict[str, Any]], year: int) -> str:
    """A share that a stage leaves out stays as it was, from zero."""
    shares = {kind: 0.0 for stage in stages for kind in stage if kind != "year"}
    for stage in stages:
        if stage["year"] <= year:
            shares.update({kind: stage[kind] for kind in shares if kind in stage})
    parts = [
        f"{percent(share)} have {_describe_device(kind, {})}" for kind, share in shares.items()
    ]
    of_homes = f": of the homes that may, {joined(parts)}" if parts else ""
    return f"This is the stage of {year}{of_homes}."


def _describe_device(kind: str, device: dict[str, Any]) -> str:
    name = _DEVICES.get(kind, "a " + kind.replace("_", " "))
    return f"{name} ({device['capacity_kwh']:g} kWh)" if "capacity_kwh" in device else name


def _remedies(settings: dict[str, Any]) -> list[str]:
    remedies = []
    if "tap_position" in settings:
        remedies.append(f"the tap at {settings['tap_position']:g}")
    if settings.get("q_u"):
        remedies.append("Q(U) on all PV")
    if settings.get("regulator"):
        remedies.append("a regulated transformer")
    return remedies


def _describe_event(event: dict[str, Any]) -> str:
    general_keys = ("kind", "known", "start", "end")
    details = ", ".join(
        f"{key} = {value}" for key, value in event.items() if key not in general_keys
    )
    window = "".join(
        f" {word} {event[key].replace('T', ' ').removesuffix(':00')}"
        for word, key in (("from", "start"), ("until", "end"))
        if key in event
    )
    happening = _EVENTS.get(event["kind"], event["kind"])
    surprise = "" if event["known"] else " This is a surprise: the plan was made without it."
    return f"{happening}{window or ' throughout'} ({details}).{surprise}"


def _describe_misbehaviour(misbehaviour: dict[str, Any]) -> str:
    which = joined([str(name) for name in misbehaviour.get("homes", [])]) or "with devices"
    action = _MISBEHAVIOURS[misbehaviour["kind"]].format_map(misbehaviour)
    return f"As a test, {percent(misbehaviour['share'])} of the homes {which} {action}."
