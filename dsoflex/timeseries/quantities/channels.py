"""Which column or register is load, PV, import, export or net power, and of which home."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from dsoflex.core.notices import quoted_names
from dsoflex.timeseries import vocabulary
from dsoflex.timeseries.quantities.home_evidence import FEW_COLUMNS, HomeEvidence
from dsoflex.timeseries.quantities.sources import COLUMN_SETTINGS, Source, listed, requested_names
from dsoflex.timeseries.settings import ReadContext, pasted_setting, setting_hint

_COLUMN_SETTINGS_HINT = (
    "set load_column, pv_column, import_column, export_column or net_column "
    "(--load-column and so on)"
)
_MAX_PARTS_IN_HINT = 6


class Role(NamedTuple):
    """What a column or register holds. `home` is empty unless its name tells the home."""

    channel: str
    home: str = ""
    is_guessed: bool = False
    """Nothing in the file or the settings tells the channel."""


def assign_roles(
    sources: dict[str, Source], remarks: list[str], evidence: HomeEvidence, context: ReadContext
) -> dict[str, Role]:
    """The roles of the `sources`, by their names; some may have none."""
    roles = _roles_from_settings(sources, context)
    unassigned = [name for name in sources if name not in roles and not sources[name].is_restated]
    candidates = [
        name
        for name in unassigned
        if evidence.is_known(name) or not vocabulary.is_other_quantity(name)
    ]
    channels = _channels_in(candidates)
    units = {name: source.unit for name, source in sources.items()}
    if roles or _names_tell_channels(channels, candidates, units, context):
        taken = {role.channel for role in roles.values()}
        channels = {name: channel for name, channel in channels.items() if channel not in taken}
        if not roles:
            _check_import_is_not_lost(channels, [sources[name] for name in candidates], context)
        roles |= _roles_from_names(channels, sources, evidence, context, taken=taken)
    else:
        if not candidates and context.format.quantity:
            candidates = unassigned
        likely = _likely_readings({name: units[name] for name in candidates}, evidence)
        roles = _roles_of_one_quantity(
            [sources[name] for name in likely], remarks, evidence, context
        )
    if not roles:
        cause = f"none of {listed([*sources.values()])} is known as power or energy"
        raise context.error("", f"{cause}; {_COLUMN_SETTINGS_HINT}")
    if unused := [source for name, source in sources.items() if name not in roles]:
        context.notice(f"Not used: {listed(unused, 12)}; to use one, {_COLUMN_SETTINGS_HINT}")
    return roles


def _channels_in(names: list[str]) -> dict[str, str]:
    """Each name's channel, if it tells one. `Electricity` beside `Electricity sold` is import."""
    channels = {name: channel for name in names if (channel := vocabulary.channel_of(name))}
    export_words = vocabulary.CHANNEL_WORDS["export"]
    exported = {export_words.removed_from(name) for name in channels if channels[name] == "export"}
    if {"load", "import", "net"} & set(channels.values()):
        return channels
    return {
        name: channels.get(name, "import")
        for name in names
        if name in channels or vocabulary.words_in(name) in exported
    }


def _check_import_is_not_lost(
    channels: dict[str, str], candidates: list[Source], context: ReadContext
) -> None:
    """A meter that counts export counts import too, so a column beside it is likely that."""
    if set(channels.values()) != {"export"}:
        return
    exports = [source for source in candidates if source.name in channels]
    others = [
        source for source in candidates if source not in exports and source.unit == exports[0].unit
    ]
    if others:
        export = ",".join(source.setting for source in exports)
        raise context.error(
            "",
            f"it is not clear what {listed(others)} beside the export holds; if it is import, add "
            f"{pasted_setting(import_column=others[0].setting)}; to read the export alone, "
            + pasted_setting(export_column=export),
        )


def _unclear(sources: list[Source], channel: str, evidence: HomeEvidence) -> str:
    """The end of a refusal: the ways in which the user can say what several columns hold."""
    setting = COLUMN_SETTINGS[channel]
    repeated = {source.repeated_header: None for source in sources if source.repeated_header}
    ways = [f"more than one column is named {quoted_names(repeated)}"] if repeated else []
    ways.append(f"to read one, add {pasted_setting(**{setting: sources[0].setting})}")
    if len(sources) <= _MAX_PARTS_IN_HINT:
        all_parts = ",".join(source.setting for source in sources)
        ways.append(f"to add them up, {pasted_setting(**{setting: all_parts})}")
    if evidence.one_home and not repeated:
        ways.append(f"if each is a home, {pasted_setting(quantity=channel)}")
    return "; ".join(ways)


def _names_tell_channels(
    channels: dict[str, str],
    candidates: list[str],
    units: dict[str, str | None],
    context: ReadContext,
) -> bool:
    """Whether channel words are meant, unlike in one home called `Solar Street` among many."""
    mostly_named = 2 * len(channels) >= len(candidates)
    few_columns = len(candidates) <= FEW_COLUMNS or _few_have_units(units)
    # Only names of two different channels overrule the setting `quantity`.
    needed_channels = 2 if context.format.quantity else 1
    return (mostly_named or few_columns) and len(set(channels.values())) >= needed_channels


def _few_have_units(units: dict[str, str | None]) -> bool:
    return 0 < sum(unit is not None for unit in units.values()) <= FEW_COLUMNS


def _roles_from_settings(sources: dict[str, Source], context: ReadContext) -> dict[str, Role]:
    roles: dict[str, Role] = {}
    for channel, setting in COLUMN_SETTINGS.items():
        for name in requested_names(setting, sources, context):
            if name in roles:
                raise context.error(
                    setting, f"'{name}' is already the {roles[name].channel} column"
                )
            roles[name] = Role(channel)
    return roles


def _roles_from_names(
    channels: dict[str, str],
    sources: dict[str, Source],
    evidence: HomeEvidence,
    context: ReadContext,
    *,
    taken: set[str],
) -> dict[str, Role]:
    """Roles from the `channels` that the names suggest, beside those `taken` by the settings."""
    channels = _as_one_meter(channels, taken)
    names_by_channel = defaultdict(list)
    for name, channel in channels.items():
        names_by_channel[channel].append(name)
    parts_by_channel = {
        channel: _parts_to_add(names) for channel, names in names_by_channel.items()
    }
    has_repeats = any(sources[name].repeated_header for name in channels)
    if not has_repeats and not all(parts_by_channel.values()):
        roles = _roles_with_homes(channels, evidence)
        if roles:
            context.assume(f"The names tell the home and the quantity: {quoted_names(channels, 4)}")
            return roles
    for channel, parts in parts_by_channel.items():
        setting = COLUMN_SETTINGS[channel]
        if parts:
            context.assume(f"{' + '.join(repr(name) for name in parts)} is {channel}", setting)
        else:
            rivals = [sources[name] for name in names_by_channel[channel]]
            cause = f"each of {listed(rivals)} may be {channel}"
            context.add_problem("", f"{cause}; {_unclear(rivals, channel, evidence)}")
    context.problems.raise_any()
    return {name: Role(channel) for channel, parts in parts_by_channel.items() for name in parts}


def _as_one_meter(channels: dict[str, str], taken: set[str]) -> dict[str, str]:
    """`channels`, corrected for what the other channels of the file imply."""
    present = {*channels.values(), *taken}
    if present == {"load", "export"} and "load_kw" not in channels:
        # A meter that counts export and knows no PV can only see what comes from the grid.
        return {
            name: "import" if channel == "load" else channel for name, channel in channels.items()
        }
    if present >= {"import", "export"}:
        return {name: channel for name, channel in channels.items() if channel != "net"}
    return channels


def _parts_to_add(names: list[str]) -> list[str]:
    """The names that make up one channel: a total, or tariffs or phases. Empty if unclear."""
    if len(names) == 1:
        return names
    tariffs = [name for name in names if _is_tariff(name)]
    phases = [name for name in names if vocabulary.PHASE.found_in(name)]
    others = [name for name in names if name not in tariffs + phases]
    if len(others) == 1 and (_is_total(others[0]) or not tariffs):
        return others
    parts = tariffs or phases
    part_words = vocabulary.TARIFF if tariffs else vocabulary.PHASE
    qualifiers = {_qualifier(name, part_words) for name in parts}
    if len({part_words.words_found_in(name) for name in parts}) == len(parts):
        # Registers are often numbered besides: `Electricity 1 (low)`, `Electricity 2 (normal)`.
        qualifiers = {re.sub(r"\b\d\b", "", qualifier) for qualifier in qualifiers}
    distinct = len(set(map(vocabulary.words_in, parts))) == len(parts)
    return parts if len(parts) == len(names) and len(qualifiers) == 1 and distinct else []


def _is_tariff(name: str) -> bool:
    """By its words, or by an OBIS code such as 1.8.1."""
    return vocabulary.TARIFF.found_in(name) or bool(re.search(r"\b[12]\.8\.[1-9]", name))


def _is_total(name: str) -> bool:
    """By its words, or by an OBIS code such as 1.8.0."""
    return vocabulary.TOTAL.found_in(name) or ".8.0" in name


def _qualifier(name: str, part_words: vocabulary.WordList) -> str:
    """What a name says besides its quantity and its tariff or phase."""
    name = re.sub(r"\b[12]\.8\.\d", "", name)
    for words in (part_words, *vocabulary.CHANNEL_WORDS.values(), vocabulary.FILLER):
        name = words.removed_from(name)
    return name


def _roles_with_homes(channels: dict[str, str], evidence: HomeEvidence) -> dict[str, Role]:
    """Roles for names like `A load`, `A pv`, `B load`; empty if they are not of that form."""
    roles = {name: Role(channel, _home_in(name, channel)) for name, channel in channels.items()}
    series_per_home = Counter(role.home for role in roles.values())
    if len(set(roles.values())) < len(roles) or "" in series_per_home:
        return {}
    drawn = "load" if "load" in channels.values() else "import"
    consumption = [name for name, channel in channels.items() if channel == drawn]
    paired = min(series_per_home.values()) > 1
    return roles if evidence.are_homes([*series_per_home], consumption, paired=paired) else {}


def _home_in(name: str, channel: str) -> str:
    """`name` as written, less its unit and the words for its channel."""
    pieces = re.split(r"([\W_]+|(?<=[a-z]{2})(?=\d))", vocabulary.without_unit(name))
    channel_words = vocabulary.CHANNEL_WORDS[channel]
    kept = [
        piece
        for piece in pieces
        if not channel_words.matches_whole(piece) and not vocabulary.GRID.matches_whole(piece)
    ]
    return "".join(kept).strip(" _-.:/|()[]")


def _roles_of_one_quantity(
    sources: list[Source], remarks: list[str], evidence: HomeEvidence, context: ReadContext
) -> dict[str, Role]:
    """Roles where no name tells the quantity: a lone column, parts of one, or a home in each."""
    names = [source.name for source in sources]
    if not names:
        return {}
    stated_channel = context.format.quantity or _channel_in_remarks(remarks, context)
    role = Role(stated_channel or "load", is_guessed=not stated_channel)
    if parts := _parts_to_add(names):
        if len(parts) > 1:
            context.assume(f"{quoted_names(parts)} are added up", COLUMN_SETTINGS[role.channel])
        is_home = vocabulary.HOME.found_in(names[0]) or evidence.is_known(names[0])
        if evidence.one_home and len(names) == 1 and is_home:
            role = role._replace(home=vocabulary.without_unit(names[0]))
        return dict.fromkeys(parts, role)

    homes = [vocabulary.without_unit(name) or name for name in names]
    if any(source.repeated_header for source in sources) or not evidence.are_homes(homes, names):
        cause = f"it is not clear what {listed(sources)} hold"
        raise context.error("", f"{cause}; {_unclear(sources, role.channel, evidence)}")
    context.assume(f"Each of {quoted_names(names, 3)} is a home")
    if len(set(homes)) < len(homes):
        homes = names
    return {name: role._replace(home=home) for name, home in zip(names, homes, strict=True)}


def _likely_readings(units: dict[str, str | None], evidence: HomeEvidence) -> list[str]:
    """Of a home's circuits, their total. Otherwise the names that are no total.

    Of a few of those, the ones with a unit, or the one called just `value`.
    """
    totals = [
        name
        for name in units
        if vocabulary.TOTAL.matches_whole(vocabulary.FILLER.removed_from(name))
    ]
    are_circuits = 2 * sum(map(vocabulary.PART.found_in, units)) >= len(units)
    names = [name for name in units if not vocabulary.TOTAL.matches_whole(name)] or list(units)
    if len(totals) == 1 and are_circuits:
        sums_up_homes = totals[0] not in names and evidence.are_declared(names)
        return names if sums_up_homes else totals
    all_alike = all(
        vocabulary.is_numbered(name) or vocabulary.HOME.found_in(name) for name in names
    )
    if _few_have_units(units) and not all_alike:
        names = [name for name in names if units[name]] or names
    generic = [name for name in names if vocabulary.FILLER.matches_whole(name)]
    return generic if len(generic) == 1 and len(names) <= FEW_COLUMNS else names


def _channel_in_remarks(remarks: list[str], context: ReadContext) -> str | None:
    """The one channel that the titles speak of, if any."""
    remark_by_channel = {}
    for remark in remarks:
        if channel := vocabulary.channel_of(vocabulary.ABOUT_THE_FILE.removed_from(remark)):
            remark_by_channel[channel] = remark
    if not remark_by_channel:
        return None
    if len(remark_by_channel) > 1:
        hint = setting_hint("quantity", "load, pv, import, export or net")
        raise context.error("", f"the titles speak of {' and '.join(remark_by_channel)}; {hint}")
    channel, remark = remark_by_channel.popitem()
    context.assume(f"The values are {channel}, as the file says '{remark:.60}'", "quantity")
    return channel
