"""Damaged files raise nothing but InputError, and none hangs.

`python -m benchmarks.mutation` does the same for ten minutes.
"""

import zipfile
from functools import partial
from itertools import islice

import openpyxl
import pytest

from benchmarks.mutation import damage
from dsoflex import InputError
from dsoflex.grid.io.reading import read_grid
from dsoflex.timeseries import MeterFormat, read_meter
from tests.support.file_kinds import KINDS, Kind, Sample


@pytest.mark.parametrize("name", KINDS)
def test_damaged_files_are_read_or_refused(tmp_path, name):
    kind = KINDS[name]
    # A reader that refused everything would survive any damage.
    assert not kind.refuses(kind.samples()[0], tmp_path)
    refusals = [
        kind.refuses(mutant, tmp_path) for mutant in islice(kind.mutants(0), kind.quick_count)
    ]
    assert any(refusals)
    if kind.quick_count >= 20:
        assert not all(refusals)


@pytest.mark.parametrize("name", ["table", "offer", "meter, xlsx"])
def test_mutants_follow_their_seed(name):
    kind = KINDS[name]
    first, again, other = (list(islice(kind.mutants(seed), 8)) for seed in (1, 1, 2))
    assert first == again != other
    assert len({sample.content for sample in first + kind.samples()}) == 8 + len(kind.samples())


def test_the_long_run_counts_other_errors_and_keeps_their_file(tmp_path, capsys):
    def read(path):
        assert path.read_bytes() == b"a,b\n1,2\n"

    tally = damage(Kind(lambda: [Sample("a.csv", b"a,b\n1,2\n")], read), 1, 0, tmp_path)
    (kept,) = tmp_path.glob("failed-*/a.csv")
    assert (tally.mutants, tally.refused, tally.failed) == (1, 0, 1)
    assert str(kept) in capsys.readouterr().err


@pytest.mark.parametrize("reader", [partial(read_meter, format=MeterFormat()), read_grid])
def test_a_workbook_with_a_row_far_beyond_the_last_is_refused(reader, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "kW"])
    book.active.append(["2024-06-12 00:00", 1])
    book.save(tmp_path / "whole.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "whole.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "far.xlsx", "w") as far,
    ):
        for name in whole.namelist():
            far.writestr(name, whole.read(name).replace(b'<row r="2"', b'<row r="99999999999"'))
    with pytest.raises(InputError, match="beyond Excel's last"):
        reader(tmp_path / "far.xlsx")
