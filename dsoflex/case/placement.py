"""Which of the net's loads are homes, and with what settings."""

from collections import Counter
from collections.abc import Container, Sequence
from fnmatch import fnmatchcase
from itertools import compress
from typing import Any, NamedTuple

import pandas as pd

from dsoflex.case.register.matching import match_customers
from dsoflex.case.register.rows import read_register
from dsoflex.case.register.settings import check_rows, group_of, register_groups, row_changes
from dsoflex.case.schema import Case, CustomerRegister, Group, HomeSettings
from dsoflex.core.errors import InputError, InputProblems, bad_input, suggestion
from dsoflex.core.notices import WARNING, quoted_names
from dsoflex.core.rng import generator, sample
from dsoflex.core.settings import ValidationContext, checked
from dsoflex.core.size_limits import MAX_HOMES
from dsoflex.grid.io.findings import power_share
from dsoflex.grid.io.reading import Grid

_BASE_LOAD_KINDS = ({"meter"}, {"scenarios"}, {"profile", "yearly_kwh"})
"""The keys of each way to state a base load. A home has only one of them."""


class PlacedHome(NamedTuple):
    """A home on a load of the grid. `group` is empty if only an override made it a home."""

    name: str
    group: str
    site: int
    """Its row among the grid's sites."""
    settings: HomeSettings
    register_row: int | None = None
    """Its row in the customer register, if that is where it comes from."""

    @property
    def field(self) -> str:
        """Where messages say that the case describes it."""
        return f"homes.{self.group}" if self.group else "overrides"


class Placement(NamedTuple):
    """A case's homes on its grid."""

    homes: list[PlacedHome]
    """In the order of the sites."""
    sites: pd.DataFrame
    """The grid's sites, and after them the loads that a register adds."""
    notices: list[str]


def site_names(sites: pd.DataFrame) -> list[str]:
    """For each site its own name if that is unique, else its table and index, such as `load 12`."""
    names = [" ".join(name.split())[:200] for name in sites["name"]]
    load_mask = (sites["kind"] == "load").tolist()
    uses_among_loads = Counter([*compress(names, load_mask), *sites["id"]])
    uses_among_all = Counter([*names, *sites["id"]])
    unique_names = []
    for name, is_load, site_id in zip(names, load_mask, sites["id"], strict=True):
        # A load keeps a name that it shares only with its PV.
        uses = uses_among_loads if is_load else uses_among_all
        unique_names.append(name if name and uses[name] == 1 else site_id)
    return unique_names


def matching_names(pattern: int | str, names: Sequence[str], source: str, field: str) -> list[str]:
    """The name that equals `pattern`, or else all that fit it as a shell wildcard.

    If there is none, it raises an `InputError` for the key `field` of the case `source`.
    """
    text = str(pattern)
    if text in names:
        return [text]
    if matches := [name for name in names if fnmatchcase(name, text)]:
        return matches
    hint = suggestion(text, names)
    if names and not hint:
        hint = f"; names look like '{names[0]}'"
    raise bad_input(source, field, f"nothing is called '{text}'{hint}")


def place_homes(case: Case, grid: Grid, source: str, context: ValidationContext) -> Placement:
    """The case's homes. `source` names the case in messages.

    The register's rows come first. Each group that it does not use then draws its share from the
    loads that are still free. The overrides change single homes, or make a further load a home.
    """
    listed = Placement([], grid.sites, [])
    listed_groups: Container[str] = ()
    if case.customers:
        listed, listed_groups = _place_customers(case, case.customers, grid, source, context)
    sites = listed.sites
    loads = sites.assign(label=site_names(sites)).query("kind == 'load' and supplied")
    problems = InputProblems()
    home_by_row = {home.site: home for home in listed.homes}
    for group_name, group in case.homes.items():
        if group_name in listed_groups:
            continue
        with problems.gather():
            for row in _draw_group(case, group_name, loads, home_by_row, source):
                home_by_row[row] = PlacedHome(loads.at[row, "label"], group_name, row, group)
    if (count := len(home_by_row)) > MAX_HOMES:
        problems.add(source, "homes", f"there are {count}, over the limit of {MAX_HOMES}")
    for key, changes in case.overrides.items():
        with problems.gather():
            field = f"overrides.{key}"
            is_index = key.isdecimal() and not (loads["name"] == key).any()
            for row in _rows_of_selector(int(key) if is_index else key, loads, source, field):
                home = home_by_row.get(row)
                if home is None:
                    home = PlacedHome(loads.at[row, "label"], "", row, HomeSettings())
                settings = _overridden(home.settings, changes, source, field, context)
                home_by_row[row] = home._replace(settings=settings)
    problems.raise_any()
    homes = [home_by_row[row] for row in sorted(home_by_row)]
    unlisted_notices = _unlisted_loads(loads, homes) if case.customers else []
    return Placement(homes, sites, [*listed.notices, *unlisted_notices])


def _place_customers(
    case: Case, table: CustomerRegister, grid: Grid, source: str, context: ValidationContext
) -> tuple[Placement, set[str]]:
    """The homes of the register, and the groups that they take their settings from."""
    register = read_register(table)
    groups = register_groups(register, case, source)
    check_rows(register, groups, case)
    customer_at, sites = match_customers(register, grid, site_names(grid.sites))
    names = site_names(sites)
    problems = register.context.problems
    homes = []
    for row, customer in customer_at.items():
        group_name = group_of(customer, case)
        if group := groups.get(group_name):
            with problems.gather():
                changes = row_changes(customer, group, case)
                field = f"row {customer.line}"
                settings = _overridden(group, changes, str(table.file), field, context)
                homes.append(PlacedHome(names[row], group_name, row, settings, customer.line))
    register.raise_problems()
    pv_buses = set(sites.loc[(sites["kind"] == "pv") & (sites["p_kw"] < 0), "bus"])
    with_pv = {row: customer for row, customer in customer_at.items() if "pv_kwp" in customer.sizes}
    doubled = [customer for row, customer in with_pv.items() if sites.at[row, "bus"] in pv_buses]
    register.note(f"{WARNING}The net has PV at the same bus, and both are counted", doubled)
    return Placement(homes, sites, register.notices()), set(groups)


def _unlisted_loads(loads: pd.DataFrame, homes: list[PlacedHome]) -> list[str]:
    """Sentences that say what becomes of the loads that the register does not mention."""
    fates = pd.Series("stay as the net has them, without PV or devices", loads.index)
    for home in homes:
        fates[home.site] = "" if home.register_row else f"are homes as set in {home.field}"
    return [
        f"Loads that are not in the register {fate}: {quoted_names(some['label'], most=3)} "
        f"({power_share(some['p_kw'].to_numpy(), loads['p_kw'].to_numpy())})."
        for fate, some in loads.groupby(fates)
        if fate
    ]


def _draw_group(
    case: Case, group_name: str, loads: pd.DataFrame, taken_rows: Container[int], source: str
) -> list[int]:
    """The rows of the loads that become this group's homes."""
    group = case.homes[group_name]
    eligible_rows = _rows_of_group(group, loads, source, f"homes.{group_name}.loads")
    free_rows = [row for row in eligible_rows if row not in taken_rows]
    count = int(group.share * len(eligible_rows) + 0.5)
    if count and not free_rows:
        hint = suggestion(group_name, set(case.homes) - {group_name})
        raise bad_input(source, f"homes.{group_name}", f"earlier groups have all its loads{hint}")
    return sample(free_rows, count, generator(case.seed, "placement", group_name))


def _rows_of_group(group: Group, loads: pd.DataFrame, source: str, field: str) -> list[int]:
    problems = InputProblems()
    rows: set[int] = set()
    for selector in group.loads:
        with problems.gather():
            rows.update(_rows_of_selector(selector, loads, source, field))
    problems.raise_any()
    return sorted(rows)


def _rows_of_selector(
    selector: int | str, loads: pd.DataFrame, source: str, field: str
) -> list[int]:
    """The loads that a keyword, a load index, an id such as `load 12`, or a pattern means."""
    if selector in ("households", "all"):
        rows = loads.index[loads["household"] | (selector == "all")]
        cause = 'no supplied load looks like a household; list the loads, or write "all"'
    elif isinstance(selector, int):
        rows = loads.index[loads["index"] == selector]
        cause = f"no supplied load in service has index {selector}"
    elif (loads["id"] == selector).any():
        return loads.index[loads["id"] == selector].tolist()
    else:
        names = matching_names(
            selector, [*loads["label"], *filter(None, loads["name"])], source, field
        )
        return loads.index[loads["label"].isin(names) | loads["name"].isin(names)].tolist()
    if rows.empty and selector != "all":
        raise bad_input(source, field, cause)
    return rows.tolist()


def unknown_override_keys(data: dict[str, Any], source: str) -> InputProblems:
    """Misspelt keys in the overrides of an unchecked case. Finding them needs no grid."""
    problems = InputProblems()
    overrides = data.get("overrides")
    if not isinstance(overrides, dict):
        return problems
    for key, changes in overrides.items():
        if isinstance(changes, dict):
            with problems.gather():
                _overridden(HomeSettings(), changes, source, f"overrides.{key}", None)
    return InputProblems(problem for problem in problems if problem.cause.startswith("unknown key"))


def _overridden(
    settings: HomeSettings,
    changes: dict[str, Any],
    source: str,
    field: str,
    context: ValidationContext | None,
) -> HomeSettings:
    """A home's settings with an override laid over them, validated again."""
    data = settings.model_dump(include=set(HomeSettings.model_fields), exclude_unset=True)
    untouched_kinds = [keys for keys in _BASE_LOAD_KINDS if not keys & changes.keys()]
    if len(untouched_kinds) < len(_BASE_LOAD_KINDS):
        # The override states a base load, which replaces the group's.
        replaced_keys = set().union(*untouched_kinds)
        data = {key: value for key, value in data.items() if key not in replaced_keys}
    try:
        return checked(HomeSettings, _merged(data, changes), source, context)
    except InputError as error:
        raise InputError(
            problem._replace(field=f"{field}.{problem.field}".rstrip("."))
            for problem in error.faults
        ) from None


def _merged(data: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Merges table by table. `false` removes a setting, except for the switch `external`."""
    merged = dict(data)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(data.get(key), dict):
            value = _merged(data[key], value)
        merged[key] = None if value is False and key != "external" else value
    return merged
