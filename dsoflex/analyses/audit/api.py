"""Measured power against schedules or envelopes: who kept them, and what the feeder saw."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dsoflex.analyses.audit.envelope_check import envelope_table
from dsoflex.analyses.audit.estimator import DeliveryEstimator, observe, verdict_table
from dsoflex.analyses.audit.measured_state import AuditedCase, measured_state, meter_power_kw
from dsoflex.analyses.audit.readings import Readings, match_readings
from dsoflex.core.errors import bad_input
from dsoflex.core.notices import first_few, quoted_names
from dsoflex.core.output_folder import check_folder, publishing
from dsoflex.core.safe_csv import write_csv
from dsoflex.core.settings import checked
from dsoflex.results.folder import Results, envelope_limits_kw, read_results
from dsoflex.results.store import stamp, write_json
from dsoflex.timeseries import MeterFormat, read_meter

FILES = ("audit.csv", "audit_violations.csv", "audit_states.csv", "audit.json", "audit.html")

_SUSPICIOUS_MISFIT = 3
"""If most homes stray this far from their scenarios, the file was probably misread."""


@dataclass(frozen=True, repr=False)
class Audit:
    """What an audit found. `summary` is the content of `audit.json`."""

    _kind: ClassVar[str] = "audit"

    homes: pd.DataFrame
    """A row for each home, with its verdict."""
    violations: pd.DataFrame
    """The limits that the feeder breaks under the measured power."""
    states: pd.DataFrame
    """Every watched quantity in every step."""
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Audit of {self.summary['name']}: {self.summary['verdicts']}>"


def audit(
    results: Results | str | Path,
    meter_file: str | Path,
    *,
    out: str | Path | None = None,
    format: Mapping[str, Any] | None = None,
    against: str = "schedules",
) -> Audit:
    """Compares measured power with the study's. Bad input raises `InputError`.

    Args:
        results: A study's results, or their folder.
        meter_file: Net power at the meters over the horizon, under the homes' names.
        out: A folder to write the audit to, other than the results folder.
        format: What the meter file leaves open, such as `{"unit": "kW"}`.
        against: `schedules` for the confirmed power, or `envelopes` for the limits at the meters.

    Returns:
        An object with the tables `homes`, `violations` and `states`, and the `summary`.
    """
    if against not in ("schedules", "envelopes"):
        raise bad_input("", "against", f"is {against!r:.40}, but should be schedules or envelopes")
    if out is not None:
        if not isinstance(results, Results) and Path(out).resolve() == Path(results).resolve():
            raise bad_input(out, "--out", "is the results folder; choose another, or one inside it")
        check_folder(Path(out), FILES)
    study = results if isinstance(results, Results) else read_results(results)
    case = checked(AuditedCase, study.case, "case.json")
    names = study.homes["home"].tolist()
    by_envelopes = against == "envelopes"
    meter = read_meter(meter_file, _meter_format(case, format or {}, by_envelopes), names)
    # Import alone cannot show that an export limit was kept.
    may_export = (meter_power_kw(study, "confirmed_meter_kw").min(axis=1) < 0) | by_envelopes
    readings = match_readings(meter, Path(meter_file), names, case.horizon, may_export)
    if by_envelopes:
        folder = Path() if isinstance(results, Results) else Path(results)
        homes, notices = _against_envelopes(study, case, readings, folder)
    else:
        homes, notices = _against_schedules(study, case, readings)
    # Against envelopes, gaps have notices of their own, and the advice to fill them would mislead.
    of_file = [line for line in meter.notices if not (by_envelopes and "to fill longer" in line)]
    notices = [*meter.assumptions, *of_file, *readings.notices, *notices]
    outcome = _with_feeder(study, case, readings, homes, against, notices)
    if out is not None:
        _write_audit(outcome, Path(out))
    return outcome


def _meter_format(case: AuditedCase, given: Mapping[str, Any], by_envelopes: bool) -> MeterFormat:
    defaults: dict[str, Any] = {"timezone": case.horizon.timezone, "quantity": "net"}
    if by_envelopes:
        defaults["max_gap_minutes"] = 0
    meter_format = checked(MeterFormat, defaults | dict(given), "format")
    if by_envelopes and meter_format.max_gap_minutes:
        cause = "must be 0 against envelopes, as a filled gap would count as kept"
        raise bad_input("format", "max_gap_minutes", cause)
    return meter_format


def _against_schedules(
    study: Results, case: AuditedCase, readings: Readings
) -> tuple[pd.DataFrame, list[str]]:
    """The table of homes, and notices."""
    confirmed_kw = meter_power_kw(study, "confirmed_meter_kw")
    change_kw = confirmed_kw - meter_power_kw(study, "default_meter_kw")
    is_measured = ~np.isnan(readings.net_kw)
    deviation_kw = readings.net_kw - confirmed_kw
    observations = list(map(observe, deviation_kw, change_kw, readings.reading_of_step))
    estimate = DeliveryEstimator(study.base_scenarios_kw).estimate(observations)
    notices = []
    if np.median(estimate.misfit[is_measured.any(axis=1)]) > _SUSPICIOUS_MISFIT:
        notices.append(
            "Most readings are far from every scenario; check their unit, sign and time."
        )
    homes = verdict_table(change_kw, is_measured, estimate, case.horizon.hours)
    homes.insert(0, "home", study.homes["home"].to_numpy())
    return homes, notices


def _against_envelopes(
    study: Results, case: AuditedCase, readings: Readings, folder: Path
) -> tuple[pd.DataFrame, list[str]]:
    """The table of homes, and notices."""
    lower_kw, upper_kw = envelope_limits_kw(study, case.horizon.index, folder)
    homes = envelope_table(readings, lower_kw, upper_kw, case.horizon)
    homes.insert(0, "home", study.homes["home"].to_numpy())
    notices = []
    if times := study.summary.get("steps_without_safe_envelope"):
        notices.append(f"The envelopes themselves were not safe at {first_few(times)}.")
    if averaged := homes.loc[homes["averaged_steps"] > 0, "home"].tolist():
        notices.append(
            f"Readings span several steps, and may hide a breach: {quoted_names(averaged)}."
        )
    for spans, names in homes.query("missing_steps > 0").groupby("missing_times")["home"]:
        notices.append(
            f"No usable reading at {first_few(spans.split(', '))}: {quoted_names(names)}."
        )
    return homes, notices


def _with_feeder(
    study: Results,
    case: AuditedCase,
    readings: Readings,
    homes: pd.DataFrame,
    against: str,
    notices: list[str],
) -> Audit:
    """The whole audit: the homes' verdicts, and the feeder under the measured power."""
    is_measured = ~np.isnan(readings.net_kw)
    state = measured_state(study, case, readings.net_kw)
    summary = {
        **stamp(Audit),
        "name": study.summary["name"],
        "against": against,
        "status": "violations_remain" if len(state.violations) else "safe",
        "verdicts": homes["verdict"].value_counts().to_dict(),
        "measured_share": round(float(is_measured.mean()), 4),
        "limits": study.summary["limits"],
        "after": study.summary["after"],
        "measured": state.kpis(),
        "notices": notices,
    }
    return Audit(homes, state.violations, state.value_table(), summary)


def _write_audit(outcome: Audit, folder: Path) -> None:
    """All of `FILES` but the page, which the command adds."""
    with publishing(folder, keep_earlier=True) as draft:
        write_csv(outcome.homes, draft / "audit.csv")
        write_csv(outcome.violations, draft / "audit_violations.csv")
        write_csv(outcome.states, draft / "audit_states.csv")
        write_json(outcome.summary, draft / "audit.json")
