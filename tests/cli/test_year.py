"""`dsoflex year`: its exit codes, what it prints, and its progress."""

import html
import re
import shlex
import shutil
from types import SimpleNamespace

import pytest

import dsoflex
from dsoflex.cli.console import progress_bars
from dsoflex.cli.period_commands import print_year
from dsoflex.study.inputs.setup import set_up
from tests.conftest import SMALL
from tests.report.test_year_report import sampled_year
from tests.support.studies import command

UNPLANNED = 'year.strategies=["export_cap","dimming"]'


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_few_days_and_the_command_that_opens_one(tmp_path, monkeypatch, capsys):
    shutil.copy(SMALL, "my case.toml")
    changes = (
        UNPLANNED,
        "horizon.start=2016-01-05T06:00:00",
        "description=it's <b>",
        "homes.farms.heat_pump={power_kw=3,outdoor_c=-10}",
    )
    flags = ["--from=2016-08-20", "--to=2016-08-22", "--seed=4", "--workers=1", "--quick"]
    flags += ["--foresight", *(f"--set={change}" for change in changes)]
    assert command(monkeypatch, "year", "my case.toml", *flags) == 0
    folder = tmp_path / "results" / "my case-year"
    results = dsoflex.read_year(folder)
    assert results.case["year"]["quick"] and results.case["year"]["foresight"]
    violated = results.days.query("strategy == 'no_control' and violated_steps > 0")
    printed = capsys.readouterr().out
    assert f"breaks a limit on {len(violated)} of 3 days" in printed
    assert max(map(len, printed.splitlines())) <= 80

    page = (folder / "report.html").read_text("utf-8")
    (folder / "report.html").unlink()
    assert command(monkeypatch, "report", folder) == 0
    assert (folder / "report.html").read_text("utf-8") == page
    assert str(tmp_path) not in page

    day, line = re.search(
        r"<tr><td>(2016-\d\d-\d\d)</td>.*?<code>(.*?)</code>", page, re.S
    ).groups()
    calls = []

    def only_set_up(case, *, seed, changes, **_):
        calls.append(set_up(case, changes | {"seed": seed}).case)
        raise SystemExit(0)

    monkeypatch.setattr("dsoflex.api.run", only_set_up)
    assert command(monkeypatch, *shlex.split(html.unescape(line))[1:]) == 0
    (case,) = calls
    assert case.horizon.clock_start.isoformat() == f"{day}T06:00:00"
    assert (case.seed, case.description) == (4, "it's <b>")
    assert 10 < case.homes["farms"].heat_pump.outdoor_c < 30


@pytest.mark.parametrize(
    ("flags", "named"),
    [(["--from=May"], "--from"), (["--from=2016-05-02", "--to=2016-05-01"], "--to")],
)
def test_bad_dates_are_bad_input(flags, named, tmp_path, monkeypatch, capsys):
    assert command(monkeypatch, "year", SMALL, *flags) == 2
    assert named in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.csv"))


def test_estimates_are_printed_as_such_within_80_columns(capsys):
    print_year(sampled_year())
    printed = capsys.readouterr().out
    assert "~3,448" in printed and "+/-" in printed and "No violation remains" not in printed
    assert printed.index("Warning:") < printed.index("Violated days")
    assert max(map(len, printed.splitlines())) <= 80


def test_time_left_does_not_count_stored_runs(monkeypatch, capsys):
    seconds = iter([0, 10, 120, 125, 600])
    monkeypatch.setattr("dsoflex.cli.console.time", SimpleNamespace(monotonic=seconds.__next__))
    with progress_bars() as progress:
        for done in (90, 91, 92, 93, 100):
            progress("Runs", done, 100)
    assert capsys.readouterr().err.splitlines() == ["Runs ...", "Runs: 92 of 100, about 8 min left"]
