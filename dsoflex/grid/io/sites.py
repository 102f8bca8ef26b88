"""The *sites* of a net: its loads, generators and storage units, in one table.

Unlike in pandapower, all have one sign convention: consumed power is positive.
"""

import re

import numpy as np
import pandas as pd

from dsoflex.core.notices import first_few
from dsoflex.grid.io.findings import Findings, element_list, power_share
from dsoflex.grid.io.net_profiles import GENERATION_SUFFIX
from dsoflex.grid.io.table_schema import VOLTAGE_DEPENDENCE
from dsoflex.grid.io.validation import Tables
from dsoflex.grid.model.profiles import Profiles

MAX_DWELLING_KW = 15.0
SHARES = ["share_a", "share_b", "share_c"]
COLUMNS = [
    *("id", "table", "index", "name", "bus", "kind", "p_kw", "q_kvar"),
    *SHARES,
    *("profile", "household", "building", "scaled_to_zero", "supplied"),
]
_KIND_OF_TABLE = {
    "load": "load",
    "asymmetric_load": "load",
    "motor": "load",
    "ward": "load",
    "sgen": "generator",
    "asymmetric_sgen": "generator",
    "storage": "storage",
}
# While the table is built, these columns hold the complex power of each phase, in kVA.
_PHASES = ["a", "b", "c"]
_NAMED_PHASE = re.compile(r"(?:^|.*phase[ _-]?)([abc])|(?:^|.*phase[ _-]?)l([123])", re.IGNORECASE)


def _whole_words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])", re.IGNORECASE)


_SOLAR = _whole_words(r"pv|pva|solar\w*|photovolt\w*|kwp|(?-i:Wp)")
_OTHER_SOURCE = _whole_words(
    r"wind(?:park|farm|turbine|power|gen|kraft|energ|rad|anlage)\w*|wind|wt|wp|wka|chp|bhkw"
    r"|bio(?:gas|mass)\w*|bio|hydro\w*|diesel|gas|fuel|batter(?:y|ies?)\w*"
)
_APPLIANCE = _whole_words(
    r"hp|ev|heat.?pumps?|wallbox|charg(?:e|ers?|ing)|charge.?points?|street.?light\w*"
)
_DWELLING = _whole_words(r"h0|house(?:hold)?s?|home|resid\w*|dwelling|domestic|flats?|haushalt\w*")


def site_table(
    tables: Tables, profiles: Profiles, supplied: pd.Index, findings: Findings, *, three_phase: bool
) -> pd.DataFrame:
    """One row for each element in service. `supplied` holds the buses that a slack reaches."""
    table_names = [name for name in _KIND_OF_TABLE if len(tables[name])] or ["load"]
    sites = pd.concat([_site_rows(name, tables[name]) for name in table_names], ignore_index=True)
    sites["low_voltage"] = sites["bus"].map(tables["bus"]["vn_kv"]) < 1
    sites["supplied"] = sites["bus"].isin(supplied)
    sites["split"] = False
    if three_phase:
        sites = _split_by_phase(sites, findings)
    total_kva = sites[_PHASES].to_numpy(complex).sum(axis=1)
    # Adding zero turns −0.0 into 0.0.
    sites["p_kw"] = total_kva.real + 0.0
    sites["q_kvar"] = total_kva.imag + 0.0
    sites[SHARES] = _phase_shares(sites, findings, three_phase=three_phase)
    _resolve_profile_names(sites, profiles, findings)
    sites.loc[_are_solar(sites, findings), "kind"] = "pv"
    sites["building"] = _are_buildings(sites)
    sites["household"] = _are_households(sites, findings)

    loads = tables["load"]
    notice = "Constant-impedance and constant-current shares are studied as constant power"
    dependent = loads.index[(loads[VOLTAGE_DEPENDENCE] != 0).any(axis="columns")]
    _note(findings, sites, (sites["table"] == "load") & sites["index"].isin(dependent), notice)
    notice = "No slack reaches these, so they are unsupplied"
    _note(findings, sites, ~sites["supplied"], notice)
    return sites[COLUMNS].copy()


def _note(
    findings: Findings, sites: pd.DataFrame, marked: pd.Series | np.ndarray, notice: str
) -> None:
    """A notice that names the `marked` sites, if there are any, and their share of the power."""
    marked = np.asarray(marked, bool)
    if marked.any():
        p_kw = sites[_PHASES].to_numpy(complex).sum(axis=1).real
        share = power_share(p_kw[marked], p_kw)
        findings.notices.append(f"{notice}: {element_list('sites', sites[marked])} ({share}).")


def _site_rows(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """An element table as sites, with the complex power of each phase in kVA."""
    sign = -1 if _KIND_OF_TABLE[name] == "generator" else 1
    kva = sign * 1000 * _stated_mva(name, table) * table[["scaling"]].to_numpy()
    texts = {
        column: [text or "" for text in table[column]] for column in ("name", "type", "profile")
    }
    return pd.DataFrame(
        {
            "id": pd.Series([f"{name} {index}" for index in table.index], dtype=object),
            "table": name,
            "index": table.index.to_numpy(),
            "bus": table["bus"].to_numpy(),
            "kind": _KIND_OF_TABLE[name],
            "scaled_to_zero": table["scaling"].to_numpy() == 0,
            **{column: pd.Series(values, dtype=object) for column, values in texts.items()},
            **dict(zip(_PHASES, kva.T, strict=True)),
        }
    )


def _stated_mva(name: str, table: pd.DataFrame) -> np.ndarray:
    """Complex power as [element, phase], in pandapower's sign and before scaling."""
    if name.startswith("asymmetric"):
        by_phase = [table[f"p_{phase}_mw"] + 1j * table[f"q_{phase}_mvar"] for phase in _PHASES]
        return np.stack(by_phase, axis=1)
    if name == "motor":
        p_mw = table["pn_mech_mw"] * table["loading_percent"] / table["efficiency_percent"]
        total_mva = p_mw * (1 + 1j * np.tan(np.arccos(table["cos_phi"])))
    elif name == "ward":
        total_mva = table["ps_mw"] + 1j * table["qs_mvar"]
    else:
        total_mva = table["p_mw"] + 1j * table["q_mvar"]
    return np.outer(total_mva, np.full(3, 1 / 3))


def _split_by_phase(sites: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Gives a row per phase to the elements that one power and three shares cannot describe."""
    kva = sites[_PHASES].to_numpy(complex, copy=True)
    uneven = ~np.isclose(kva, kva[:, :1]).all(axis=1)
    delta = uneven & np.array([text.lower() == "delta" for text in sites["type"]], dtype=bool)
    # At balanced voltages, a load between a and b takes its power 30° behind on a and ahead on b.
    rotate_30 = np.exp(1j * np.pi / 6)
    kva[delta] = (kva[delta] / rotate_30 + np.roll(kva[delta], 1, axis=1) * rotate_30) / np.sqrt(3)
    notice = "An unbalanced delta connection is studied as its star equivalent, one site per phase"
    _note(findings, sites, delta, notice)
    opposed = (kva.real.min(axis=1) < 0) & (kva.real.max(axis=1) > 0) & ~delta
    notice = (
        "An element that takes power on one phase and gives it on another is one site per phase"
    )
    _note(findings, sites, opposed, notice)
    split = delta | opposed
    if not split.any():
        return sites
    parts = [sites[~split]]
    for position, phase in enumerate(_PHASES):
        part = sites.assign(id=sites["id"] + f" {phase}", split=True)
        part[_PHASES] = kva * np.eye(3)[position]
        parts.append(part[split & (kva[:, position] != 0)])
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def _phase_shares(sites: pd.DataFrame, findings: Findings, *, three_phase: bool) -> np.ndarray:
    """Each phase's share of the active power, as [site, phase].

    A site without active power goes by its reactive power, and one without either by its name.
    """
    kva = sites[_PHASES].to_numpy(complex)
    has_active_power = kva.real.any(axis=1, keepdims=True)
    weights = np.abs(np.where(has_active_power, kva.real, kva.imag))
    asymmetric = sites["table"].isin(["asymmetric_load", "asymmetric_sgen"]).to_numpy()
    at_zero = ~weights.any(axis=1)
    named_phase = np.array([_phase_in_name(name) for name in sites["name"]], dtype=int)
    by_name = asymmetric & at_zero & (named_phase >= 0)
    weights[at_zero] = 1
    weights[by_name] = np.eye(3)[named_phase[by_name]]
    shares = weights / weights.sum(axis=1, keepdims=True)
    if not three_phase:
        notice = (
            "A balanced study spreads these evenly over the phases, which hides their unbalance"
        )
        _note(findings, sites, asymmetric, notice)
        return shares
    notice = "An asymmetric element at zero is put on the phase that its name gives"
    _note(findings, sites, by_name, notice)
    notice = "An asymmetric element at zero shows no phase, so it is spread over all three"
    _note(findings, sites, asymmetric & at_zero & ~by_name, notice)
    shifted_kvar = np.abs(shares * kva.imag.sum(axis=1, keepdims=True) - kva.imag).sum(axis=1)
    notice = "Reactive power is shared among the phases like the active power, not as stated"
    _note(findings, sites, shifted_kvar > 0.01 * np.abs(kva).sum(axis=1), notice)
    return shares


def _phase_in_name(name: str) -> int:
    """0, 1 or 2 for a name like `b` or `House 4 phase L2`, else -1."""
    match = _NAMED_PHASE.fullmatch(name[-60:])
    if match is None:
        return -1
    letter, digit = match.groups()
    return _PHASES.index(letter.lower()) if letter else int(digit) - 1


def _resolve_profile_names(sites: pd.DataFrame, profiles: Profiles, findings: Findings) -> None:
    """Clears the profile names that do not exist, and points generators to their own profiles."""
    has_profile = sites["profile"] != ""
    if not has_profile.any():
        return
    names = profiles.names
    generation_names = sites["profile"] + GENERATION_SUFFIX
    has_generation_profile = (sites["kind"] == "generator") & generation_names.isin(names)
    sites.loc[has_generation_profile, "profile"] = generation_names
    unknown = has_profile & ~sites["profile"].isin(names)
    missing = first_few(f"{name!r:.30}" for name in sites.loc[unknown, "profile"].unique())
    notice = f"These go without a profile, as theirs is neither in the net nor bundled ({missing})"
    _note(findings, sites, unknown, notice)
    # The name still says what kind of site it is.
    sites["type"] += " " + sites["profile"].where(unknown, "")
    sites.loc[unknown, "profile"] = ""


def _mentions(words: re.Pattern[str], texts: pd.Series) -> np.ndarray:
    return np.array([bool(words.search(text)) for text in texts], dtype=bool)


def _are_solar(sites: pd.DataFrame, findings: Findings) -> pd.Series:
    """Marks what says that it is PV, and the low-voltage generators that say nothing.

    The profile speaks first, then the type, and the name only if neither tells the source.
    """
    generators = sites["kind"] == "generator"
    by_type = _mentions(_SOLAR, sites["type"])
    left_to_name = (sites["profile"] == "") & ~by_type & ~_mentions(_OTHER_SOURCE, sites["type"])
    by_name = left_to_name & _mentions(_SOLAR, sites["name"])
    other_by_name = left_to_name & ~by_name & _mentions(_OTHER_SOURCE, sites["name"])
    undescribed = left_to_name & ~by_name & ~other_by_name
    stated = _mentions(_SOLAR, sites["profile"]) | by_type | by_name
    assumed = generators & undescribed & sites["low_voltage"] & (sites["p_kw"] <= 0)
    negative_loads = stated & (sites["kind"] == "load") & (sites["p_kw"] < 0) & ~sites["split"]
    notices = {
        "A low-voltage generator that does not say what it is counts as PV": assumed,
        "A generator without a type of source counts as PV by its name": generators & by_name,
        "A generator without a type of source is not PV by its name": generators & other_by_name,
        "A negative load that says it is PV counts as PV": negative_loads,
        "Check the sign: these generators consume power": generators & (sites["p_kw"] > 0),
    }
    for notice, marked in notices.items():
        _note(findings, sites, marked, notice)
    return (generators & stated) | assumed | negative_loads


def _are_low_voltage_loads(sites: pd.DataFrame) -> pd.Series:
    is_load = sites["table"].isin(["load", "asymmetric_load"]) & (sites["kind"] == "load")
    return is_load & sites["low_voltage"] & ~sites["split"]


def _are_buildings(sites: pd.DataFrame) -> pd.Series:
    """Marks the low-voltage loads without a profile, but for single appliances.

    The name counts only if the type says neither dwelling nor appliance.
    """
    by_name = _mentions(_APPLIANCE, sites["name"]) & ~_mentions(_DWELLING, sites["type"])
    appliance = _mentions(_APPLIANCE, sites["type"]) | by_name
    consuming = sites["p_kw"].round(6) >= 0
    return _are_low_voltage_loads(sites) & (sites["profile"] == "") & consuming & ~appliance


def _are_households(sites: pd.DataFrame, findings: Findings) -> pd.Series:
    """Marks the low-voltage loads with an H0 profile, and the small buildings."""
    stated = np.array([name.startswith("H0") for name in sites["profile"]], dtype=bool)
    assumed = sites["building"] & (sites["p_kw"].round(6) <= MAX_DWELLING_KW)
    notice = (
        f"A load without a profile counts as a household if it takes 0 to {MAX_DWELLING_KW:g} kW "
        "below 1 kV"
    )
    _note(findings, sites, assumed, notice)
    return (_are_low_voltage_loads(sites) & stated) | assumed
