"""A study's envelopes as power-envelope instructions of S2 (EN 50491-12-2).

S2 counts power in watts, positive when consumed. Its upper limit is therefore the import limit,
and its lower limit is minus the export limit.
"""

from pathlib import Path
from typing import TYPE_CHECKING
from uuid import UUID, uuid5

import numpy as np
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.core.horizon import Horizon
from dsoflex.core.notices import first_few, quoted_names
from dsoflex.core.output_folder import check_folder, publishing
from dsoflex.core.settings import checked
from dsoflex.exchange.files import file_stem
from dsoflex.results.folder import Results, envelope_limits_kw, read_results

if TYPE_CHECKING:
    from s2python.pebc import PEBCInstruction

_MOST_ELEMENTS = 288
"""S2 allows no more in one power envelope."""
_QUANTITY_OF_PHASE = {
    "a": "ELECTRIC.POWER.L1",
    "b": "ELECTRIC.POWER.L2",
    "c": "ELECTRIC.POWER.L3",
    "abc": "ELECTRIC.POWER.3_PHASE_SYMMETRIC",
}
_ID_NAMESPACE = UUID("6b0f3c1e-52d7-4a88-9e41-d50f1e8a27c3")
"""Arbitrary, but another would change every id."""


def write_instructions(folder: Path, out: Path) -> list[str]:
    """Writes the instructions for each home of the results in `folder`, all or nothing.

    Returns warnings for whoever sends them.
    """
    try:
        import s2python.pebc  # noqa: F401
    except ImportError:
        cause = "needs s2-python; install it with: pip install 'dsoflex[s2]'"
        raise bad_input("", "s2", cause) from None
    # Publishing removes the files of an earlier run, which here would be the study's.
    if (out / "summary.json").exists():
        raise bad_input(out, "--out", "is a results folder; choose another, or one inside it")
    results = read_results(folder)
    horizon = checked(Horizon, results.case["horizon"], folder / "case.json")
    lower_kw, upper_kw = envelope_limits_kw(results, horizon.index, folder)
    limits_w = (1000 * np.stack([lower_kw, upper_kw], axis=-1)).round(3) + 0.0
    texts = {}
    homes = results.homes
    for home, phase, of_home_w in zip(homes["home"], homes["phase"], limits_w, strict=True):
        if phase not in _QUANTITY_OF_PHASE:
            raise bad_input(folder / "homes.csv", "phase", f"{phase!r:.40} is not a, b, c or abc")
        for part, first in enumerate(range(0, len(horizon), _MOST_ELEMENTS), start=1):
            part_w = of_home_w[first : first + _MOST_ELEMENTS]
            instruction = _instruction(home, phase, horizon.index[first], horizon.step, part_w)
            suffix = ".json" if part == 1 else f".part{part}.json"
            texts[file_stem(home) + suffix] = instruction.to_json() + "\n"
    check_folder(out, texts, all_earlier=True)
    with publishing(out) as draft:
        for name, text in texts.items():
            (draft / name).write_text(text, "utf-8", newline="\n")
    return _warnings(results)


def _instruction(
    home: str, phase: str, start: pd.Timestamp, step: pd.Timedelta, limits_w: np.ndarray
) -> "PEBCInstruction":
    """`limits_w` is [step, lower and upper]."""
    from s2python.pebc import PEBCInstruction

    duration_ms = step // pd.Timedelta(milliseconds=1)
    elements = [
        {"duration": duration_ms, "lower_limit": lower_w, "upper_limit": upper_w}
        for lower_w, upper_w in limits_w.tolist()
    ]
    home_id = uuid5(_ID_NAMESPACE, home)
    instruction_id = uuid5(home_id, f"{phase} {start.isoformat()} {elements}")
    envelope = {
        "id": str(uuid5(instruction_id, "envelope")),
        "commodity_quantity": _QUANTITY_OF_PHASE[phase],
        "power_envelope_elements": elements,
    }
    return PEBCInstruction.from_dict(
        {
            "message_id": uuid5(instruction_id, "message"),
            "id": instruction_id,
            "execution_time": start.isoformat(),
            "abnormal_condition": False,
            # Stands in for the id that the home announces in a live session.
            "power_constraints_id": uuid5(home_id, "constraints"),
            "power_envelopes": [envelope],
        }
    )


def _warnings(results: Results) -> list[str]:
    warnings = []
    if times := results.summary.get("steps_without_safe_envelope"):
        warnings.append(f"These limits do not keep the feeder safe at {first_few(times)}.")
    if homes := _beside_other_phases(results):
        warnings.append(
            f"The instruction limits one phase of {quoted_names(homes)}, but the bus has power on "
            "another. If that is the home's own, apply the limits to the sum of its phases."
        )
    return warnings


def _beside_other_phases(results: Results) -> list[str]:
    """Single-phase homes at a bus with power on a phase that no home's instruction there names."""
    if "phase" not in results.injections:
        return []
    homes = results.homes
    named = set(zip(homes["bus"], homes["phase"], strict=True))
    powered = results.injections.query("p_kw != 0")[["bus", "phase"]].drop_duplicates()
    buses = {
        bus
        for bus, phase in powered.itertuples(index=False)
        if (bus, phase) not in named and (bus, "abc") not in named
    }
    return homes.loc[homes["bus"].isin(buses), "home"].tolist()
