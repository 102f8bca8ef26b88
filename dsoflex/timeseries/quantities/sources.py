"""The columns and registers that may hold readings, and how settings and messages name them."""

import re
from typing import NamedTuple

from dsoflex.core.notices import first_few
from dsoflex.timeseries import vocabulary
from dsoflex.timeseries.settings import CHANNELS, ReadContext
from dsoflex.timeseries.sheet.layout import match_name

COLUMN_SETTINGS = {channel: f"{channel}_column" for channel in (*CHANNELS, "net")}
"""For each channel, the setting that names its column or register."""

# No shell changes such a name between double quotes, and no message cuts it.
_SAFE_TO_PASTE = re.compile(r"""(?!-)[^"$`\\!%,\x00-\x1f]{1,60}""")


class Source(NamedTuple):
    """A column of values, or a register in one."""

    name: str
    """Unique in the file."""
    unit: str | None
    position: int = 0
    """The column's place in the file, from 1; 0 for a register, and if a name is that number."""
    repeated_header: str = ""
    """The column's header, if another column has it too."""
    is_restated: bool = False
    """Another column holds the same readings in a better form."""

    @property
    def setting(self) -> str:
        """The value of a setting that chooses it."""
        is_plain = _SAFE_TO_PASTE.fullmatch(self.name) and not self.repeated_header
        return self.name if is_plain or not self.position else str(self.position)


def listed(sources: list[Source], most: int = 6) -> str:
    """The names for a message, each with its position if it has to be chosen by that."""

    def shown(source: Source) -> str:
        if source.setting == source.name:
            return f"'{source.name:.200}'"
        return f"'{source.repeated_header or source.name:.60}' (column {source.position})"

    return first_few(map(shown, sources), most=most)


def requested_names(setting: str, sources: dict[str, Source], context: ReadContext) -> list[str]:
    """The sources that a setting such as `load_column` chooses, by name or by position."""
    requested = getattr(context.format, setting)
    if requested is None:
        return []
    by_position = {
        str(source.position): name for name, source in sources.items() if source.position
    }
    # A name may itself have a comma.
    is_one_name = vocabulary.normalised(requested) in map(vocabulary.normalised, sources)
    parts = [requested] if is_one_name else [part.strip() for part in requested.split(",")]
    for part in filter(None, parts):
        if namesakes := [source for source in sources.values() if source.repeated_header == part]:
            cause = f"more than one column has this name: {listed(namesakes)}; give the number"
            raise context.error(setting, cause)
    return [
        by_position.get(part) or match_name(part, list(sources), setting, context) for part in parts
    ]
