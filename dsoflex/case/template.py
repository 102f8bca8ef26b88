"""A first case for any feeder, with comments that say what to change."""

import os
import textwrap
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from dsoflex.case.reading import as_toml, as_toml_key
from dsoflex.case.register.rows import Customer
from dsoflex.case.register.settings import DEFAULT_GROUP
from dsoflex.case.schema import CustomerRegister
from dsoflex.core.horizon import Horizon
from dsoflex.core.settings import checked
from dsoflex.grid.io.reading import Grid
from dsoflex.grid.model.limits import band_on_raised_base
from dsoflex.grid.model.profiles import typical_outdoor_c
from dsoflex.timeseries import MeterFile

SUMMER_DAY = date(2016, 8, 25)

_CASE = """\
# Run this study with: dsoflex run {case}
# The manual explains every key, in case-file.md. Paths start at this file's folder.
format_version = 1
seed = 1

[grid]
source = {source}
# three_phase = {three_phase}  # as found: it is on for a net with asymmetric elements

[horizon]
{day_comment}start = {day}
timezone = {timezone}
step_minutes = 15

[limits]
{voltage_limits}
max_loading_percent = 100

{homes}
# PV is on a German roof of 972 kWh per kWp a year. For another site, give its yield:
# [default_pv]
# yearly_kwh_per_kwp = 1400
# or its weather, which also serves heat pumps:
# [site_weather]
# file = "pvgis.csv"

# One home that differs from its group:
# [overrides."name of its load"]
# battery = false

# Something that happens during the day:
# [[events]]
# kind = "scale"
# target = "load"
# factor = 1.5
# start = "17:00"
# end = "21:00"
"""

_EXAMPLE_HOMES = """\
# The net has {loads} supplied loads, of which {households} look like households.
# The PV and devices below are an example. Put in what your customers have.
[homes.prosumers]
loads = "{selection}"  # or "all", or a list of load indices and names
share = {share}  # of those loads, drawn by the seed
{meter}
{pv}
[homes.prosumers.battery]
capacity_kwh = 6
max_charge_kw = 3
max_discharge_kw = 3
mode = "scheduled"  # or "pv_first", which stores PV surplus before anything else

[homes.prosumers.water_heater]
power_kw = 2
capacity_kwh_per_c = 0.233  # 200 litres

# [homes.prosumers.vehicle]
# energy_kwh = 12
# arrival = "18:00"
# departure = "07:00"

# [homes.prosumers.heat_pump]
# power_kw = 3
# outdoor_c = 0
"""

_REGISTER = """\
# The register says who has what; a blank cell means none. The manual's customers.md has the rules.
[customers]
{keys}{outdoor}
# A group fills in what its rows leave open. Without its table, a device has default settings.
{groups}
# [homes.{group}.battery]
# capacity_kwh = 6  # for a "yes"; a size in the register takes its place
# max_charge_kw = 3
# max_discharge_kw = 3

# [homes.{group}.vehicle]
# energy_kwh = 15
# arrival = "17:30"
# departure = "07:00"
"""

_NO_METER = """
# Base loads follow standard profiles. To forecast them from your own readings:
# [homes.{group}.meter]
# file = "readings.csv"
"""
_PV = "[homes.prosumers.pv]\nkwp = 4.2\n"
_PV_IN_READINGS = (
    "# The readings hold PV already. To add more:\n# [homes.prosumers.pv]\n# kwp = 4.2\n"
)


def starter_case(
    grid: Grid,
    source: str,
    out: Path,
    *,
    day: date | None,
    why: str = "",
    meter_settings: dict[str, Any],
    meter: tuple[Path, MeterFile] | None,
    register: tuple[CustomerRegister, list[Customer]] | None = None,
) -> str:
    """The TOML text of a runnable case, to be saved as `out`.

    source: the file or name that `grid` was read from.
    day: a date or a start. Left out, the day before the readings end, or else a summer day.
    why: what to say of the day, in a comment above it.
    meter_settings: the format keys of the meter file. They hold the time zone in any case.
    meter: the path and the readings of a file to forecast the homes from.
    register: the settings and the rows of a customer register, in place of example homes.
    """
    default_day = SUMMER_DAY
    day_comment = "Any other date will do."
    meter_keys = {}
    readings_hold_pv = False
    if meter:
        path, readings = meter
        last_day = min(frame.index[-1] for frame in readings.homes.values()).date()
        default_day = last_day - timedelta(days=1)
        day_comment = "The day is forecast from the readings before it."
        meter_keys = {"file": _path_in_case(out, path)} | meter_settings
        frames = readings.homes.values()
        readings_hold_pv = any({"pv_kw", "export_kw"} & set(frame) for frame in frames)
    day = day or default_day
    if register:
        horizon = checked(Horizon, {"start": day, "timezone": meter_settings["timezone"]}, out)
        homes = _register_tables(*register, out, horizon, meter_keys)
    else:
        homes = _example_homes(grid, meter_keys, readings_hold_pv=readings_hold_pv)
    return _CASE.format(
        case=" ".join(out.name.split()),
        source=as_toml(_path_in_case(out, Path(source)) if Path(source).is_file() else source),
        three_phase=as_toml(grid.three_phase),
        day=day.isoformat(),
        day_comment="".join(
            f"# {line}\n" for line in textwrap.wrap(f"{why} {day_comment}".strip(), 96)
        ),
        timezone=as_toml(meter_settings["timezone"]),
        voltage_limits=_voltage_limits(grid),
        homes=homes,
    )


def _voltage_limits(grid: Grid) -> str:
    """± 10 % of the base, or of 230 V where the base is a transformer's voltage without load."""
    band = band_on_raised_base(grid.net.bus["vn_kv"])
    if band is None:
        return "min_vm_pu = 0.90\nmax_vm_pu = 1.10"
    return (
        f"# 230 V ± 10 %, which is 207 to 253 V. On this net, 1 pu is {band.base_v:.0f} V.\n"
        f"min_vm_pu = {band.min_vm_pu:.3f}\nmax_vm_pu = {band.max_vm_pu:.3f}"
    )


def _example_homes(grid: Grid, meter_keys: dict[str, Any], *, readings_hold_pv: bool) -> str:
    loads = grid.sites.query("kind == 'load' and supplied")
    households = int(loads["household"].sum())
    return _EXAMPLE_HOMES.format(
        loads=len(loads),
        households=households,
        selection="households" if households else "all",
        share=0.5 if (households or len(loads)) > 10 else 1,
        meter=_meter_table("prosumers", meter_keys),
        pv=_PV_IN_READINGS if readings_hold_pv else _PV,
    )


def _register_tables(
    source: CustomerRegister,
    customers: list[Customer],
    out: Path,
    horizon: Horizon,
    meter_keys: dict[str, Any],
) -> str:
    """The table `[customers]`, and one for each group that its rows name."""
    keys = source.model_dump(exclude_defaults=True) | {"file": _path_in_case(out, source.file)}
    keys.setdefault("group", DEFAULT_GROUP)
    outdoor = ""
    if "outdoor_c" not in keys:
        outdoor_c = round(typical_outdoor_c(horizon.index).mean())
        outdoor = (
            f"outdoor_c = {outdoor_c}  # for heat pumps; that date's in a typical German year\n"
        )
    named = [customer.texts["group"] for customer in customers if "group" in customer.texts]
    groups = [as_toml_key(name) for name in dict.fromkeys([keys["group"], *named])]
    tables = [f"[homes.{group}]\n{_meter_table(group, meter_keys)}" for group in groups]
    return _REGISTER.format(
        keys=_key_lines(keys), outdoor=outdoor, groups="\n".join(tables), group=groups[0]
    )


def _meter_table(group: str, keys: dict[str, Any]) -> str:
    if not keys:
        return _NO_METER.format(group=group)
    return f"\n[homes.{group}.meter]\n{_key_lines(keys)}"


def _key_lines(keys: dict[str, Any], prefix: str = "") -> str:
    return "".join(
        _key_lines(value, f"{key}.")
        if isinstance(value, dict)
        else f"{prefix}{as_toml_key(key)} = {as_toml(value)}\n"
        for key, value in keys.items()
    )


def _path_in_case(case: Path, path: Path) -> str:
    """Relative where the two lie near each other, so that they can be moved together."""
    folder = case.resolve().parent
    path = path.resolve()
    near = folder.parent in path.parents and len(folder.parts) > 2
    return Path(os.path.relpath(path, folder) if near else path).as_posix()
