"""Plain words for the user: what was assumed about the input, and lists of things."""

from collections.abc import Iterable, Sequence

WARNING = "Warning: "
"""A notice that starts so puts the result in doubt."""


class Notices(list[str]):
    """Sentences in the order in which they came up, each once."""

    def add(self, *sentences: str) -> None:
        """Appends those sentences that are not in the list yet."""
        self.extend(sentence for sentence in dict.fromkeys(sentences) if sentence not in self)


def split_warnings(notices: list[str]) -> tuple[list[str], list[str]]:
    """The notices that start with `WARNING`, without it, and all the others."""
    warnings = [line.removeprefix(WARNING) for line in notices if line.startswith(WARNING)]
    capitalised = [line[:1].upper() + line[1:] for line in warnings]
    return capitalised, [line for line in notices if not line.startswith(WARNING)]


def first_few(items: Iterable[str], *, most: int = 5, total: int | None = None) -> str:
    """Such as "a, b, c and 20 more". Give `total` if `items` is only the start of a longer list."""
    texts = list(items)
    shown = ", ".join(texts[:most])
    hidden_count = (total or len(texts)) - most
    return f"{shown} and {hidden_count:,} more" if hidden_count > 0 else shown


def quoted_names(names: Iterable[str], most: int = 6) -> str:
    """The first few names, each in quotes and cut to 60 characters."""
    return first_few((f"'{name:.60}'" for name in names), most=most)


def joined(items: Sequence[str]) -> str:
    """All the items, as in "a, b and c"."""
    all_but_last = ", ".join(items[:-1])
    return " and ".join(part for part in (all_but_last, *items[-1:]) if part)
