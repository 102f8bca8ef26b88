"""What all commands share: exit codes, messages, tables, progress bars and output files."""

import json
import re
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from dsoflex.core.errors import bad_input
from dsoflex.core.runtime.file_access import (
    LOCKED,
    failure_cause,
    is_locked,
    replacing,
    write_error,
)

# Exit codes.
VIOLATIONS_REMAIN = 1
BAD_INPUT = 2
FAILED = 3

_SECONDS_BETWEEN_LINES = 30
"""Of progress, where there is no terminal to draw bars on."""

CaseArgument = Annotated[
    str, typer.Argument(metavar="CASE", help="A case file, or the name of a bundled case.")
]
Seed = Annotated[int | None, typer.Option(min=0, help="In place of the file's seed.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting: limits.max_vm_pu=1.05"),
]
WorkerCount = Annotated[int | None, typer.Option(min=1, help="Cores to use; all by default.")]


def printable(text: object) -> str:
    """With ? for each control character, so that users' text cannot steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in str(text))


def print_stderr(text: object) -> None:
    """To standard error, so that standard output stays a clean CSV or JSON."""
    print(printable(text), file=sys.stderr)


def print_wrapped(text: str, indent: str = "  ") -> None:
    """In 80 columns; `indent` goes before every line but the first."""
    print(textwrap.fill(printable(text), 80, subsequent_indent=indent, break_on_hyphens=False))


def print_json(text: str) -> None:
    """With JSON's own escapes for all but ASCII, which no console or shell then garbles."""
    print(re.sub(r"[^\x00-\x7f]+", lambda match: json.dumps(match[0])[1:-1], text))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1
) -> None:
    """The first `text_columns` are set left, the others right. None shows as a dash."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() else 160)

    def as_shown(cell: object) -> Text:
        """Escaped before the columns are measured, so that they stay in line."""
        if cell is None or cell == "–":
            return Text("–".encode(console.encoding, "ignore").decode(console.encoding) or "-")
        encoded = printable(cell).encode(console.encoding, "backslashreplace")
        return Text(encoded.decode(console.encoding))

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(header))
    for position, title in enumerate(header):
        is_text = position < text_columns
        table.add_column(as_shown(title), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(as_shown, row))
    console.print(table)


@dataclass
class _StageClock:
    """Times a stage from its first report, so that what was done before it does not count."""

    started_s: float
    done_at_start: int
    last_line_s: float

    def time_left(self, now_s: float, done: int, total: int) -> str:
        """Such as "about 3 min left"; empty while there is nothing to tell it from."""
        if not self.done_at_start < done < total:
            return ""
        left_s = (now_s - self.started_s) / (done - self.done_at_start) * (total - done)
        if left_s < 90:
            return f"about {max(left_s, 1):.0f} s left"
        if left_s < 90 * 60:
            return f"about {left_s / 60:.0f} min left"
        return f"about {left_s / 3600:.1f} h left"


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal; elsewhere a line as each stage begins, and now and then in a long one."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TaskID,
        TextColumn,
        TimeElapsedColumn,
    )

    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    clocks: dict[str, _StageClock] = {}
    title = TextColumn("{task.description}", markup=False)
    # No refreshing thread, which would compete with the work for the interpreter.
    bars = Progress(
        title,
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}"),
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )

    def update(stage: str, done: int, total: int) -> None:
        now_s = time.monotonic()
        if stage not in tasks:
            tasks[stage] = bars.add_task(printable(stage), left="")
            clocks[stage] = _StageClock(now_s, done, now_s)
            if not console.is_terminal:
                print_stderr(f"{stage} ...")
        clock = clocks[stage]
        left = clock.time_left(now_s, done, total)
        if left and not console.is_terminal and now_s - clock.last_line_s >= _SECONDS_BETWEEN_LINES:
            clock.last_line_s = now_s
            print_stderr(f"{stage}: {done} of {total}, {left}")
        bars.update(
            tasks[stage], completed=done, total=total, left=left, refresh=console.is_terminal
        )

    if not console.is_terminal:
        yield update
        return
    with bars:
        yield update


def folder_beside(folder: Path, suffix: str) -> Path:
    """FOLDER-SUFFIX."""
    # "." and ".." have no name to add the suffix to.
    named_folder = folder if folder.name.strip(".") else folder.resolve()
    return Path(f"{named_folder}-{suffix}")


def check_output_file(path: Path, *inputs: Path | None) -> None:
    """Refuses an `--out` that is a folder or an input, is locked, or cannot be written."""
    if error := write_error(path.parent):
        raise bad_input(path, "--out", f"cannot be written: {error.strerror}")
    if path.is_dir():
        raise bad_input(path, "--out", "is a folder, but should be a file")
    existing_inputs = [file for file in inputs if file and file.exists()]
    if path.exists() and any(file.samefile(path) for file in existing_inputs):
        raise bad_input(path, "--out", "is also an input; choose another name")
    if is_locked(path):
        raise bad_input(path, "--out", LOCKED)


@contextmanager
def output_file(path: Path, *inputs: Path | None) -> Iterator[Path]:
    """Yields a draft that replaces `path` once it is whole. An input is never replaced."""
    check_output_file(path, *inputs)
    try:
        with replacing(path) as draft:
            yield draft
    except OSError as error:
        raise bad_input(path, "--out", failure_cause(path, error)) from None


def print_where(out: Path, notices: list[str]) -> None:
    """The last lines of a command: where its results are, and the notes on its input."""
    print(printable(f"\nResults: {out}\nReport:  {out / 'report.html'}"))
    if notices:
        count = f"{len(notices)} notes" if len(notices) > 1 else "one note"
        print(f"The report has {count} on how the input was read and what was assumed.")


def checked_changes(case: str, changes: list[str] | None) -> dict[str, Any]:
    """The `--set` flags, parsed. A wrong case name is refused here, before the slow imports."""
    from dsoflex.case.reading import case_data, parse_changes

    parsed = parse_changes(changes or [])
    case_data(case, parsed)
    return parsed
