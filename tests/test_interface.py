"""Every public name, argument, command and flag that has been released. Add to these; never cut."""

import inspect

import pytest
import typer

import dsoflex
from dsoflex.cli import app
from dsoflex.report import figures

METER_FLAGS = (
    "--timezone --clock --date-order --stamps --unit --readings --decimal --encoding --sheet "
    "--time-column --home-column --register-column --load-column --pv-column --import-column "
    "--export-column --net-column --net-positive --quantity --max-gap-minutes --max-mean-kw"
)
BATCH_FLAGS = "--set --out --workers --scheduler"
# The number of arguments, and the flags.
COMMANDS = {
    "run": (1, "--out --seed --set --compare --workers --strict"),
    "report": (1, "--out"),
    "s2": (1, "--out"),
    "cases": (0, "--copy"),
    "sweep": (1, f"--vary --days --seeds --grids {BATCH_FLAGS}"),
    "hosting": (
        1,
        f"--add --placements --unit-kwp --units-per-home --vehicle --critical-days {BATCH_FLAGS}",
    ),
    "audit": (2, f"--out --against {METER_FLAGS}"),
    "year": (1, f"--from --to --seed --quick --foresight {BATCH_FLAGS}"),
    "appraise": (1, f"--from --to --seed {BATCH_FLAGS}"),
    "init": (
        0,
        f"--grid --out --meter --customers --new-customers --set --day --force {METER_FLAGS}",
    ),
    "inspect": (1, f"--out {METER_FLAGS}"),
    "forecast": (
        1,
        f"--day --home --out --scenarios --backtest --weather --seed --set {METER_FLAGS}",
    ),
    "offer": (1, "--out --seed"),
    "check": (2, METER_FLAGS),
    "respond": (2, "--out"),
}
BATCH_KEYWORDS = "out changes workers scheduler progress"
# The positional parameters in their order, and the keywords.
FUNCTIONS = {
    "run": ("case", "net out seed changes hems compare workers progress"),
    "simulated_homes": ("case", "net seed changes"),
    "read_results": ("folder", ""),
    "read_offer": ("path", ""),
    "add_offer": ("block offer", "form"),
    "audit": ("results meter_file", "out format against"),
    "year": ("case", f"first last seed {BATCH_KEYWORDS}"),
    "appraise": ("case", f"first last seed {BATCH_KEYWORDS}"),
    "read_appraisal": ("folder", ""),
    "read_year": ("folder", ""),
    "sweep": ("case vary", BATCH_KEYWORDS),
    "hosting": (
        "case add",
        f"placements unit_kwp units_per_home vehicle critical_days {BATCH_KEYWORDS}",
    ),
}
FIGURES = {
    **dict.fromkeys(
        ["feeder", "voltage", "loading", "burden", "rounds", "comparison"], ("results",)
    ),
    "home": ("results name",),
    "sweep": ("table", "x"),
    "hosting": ("table",),
    "audit": ("table",),
}
MESSAGE = "format_version home type to_json"
CLASSES = {
    "Results": (
        "summary schedules violations injections network_changes states day homes meters devices "
        "relief rounds refusals timings comparison network case offers messages base_scenarios_kw "
        "envelopes"
    ),
    "YearResults": "summary days elements homes weeks durations network_changes network case",
    "AppraisalResults": "summary options measures stages years sensitivity prices networks case",
    "Offer": (
        f"{MESSAGE} horizon base_kw default_kw surrogate bounds trajectories_kw meters_kw "
        "error_rates r2 accepts reaction self_consumption wants_meter_band heartbeat_s"
    ),
    "Request": (
        f"{MESSAGE} id round horizon trajectory_kw lower_kw upper_kw band meter_lower_kw "
        "meter_upper_kw release"
    ),
    "Response": f"{MESSAGE} request_id status trajectory_kw meter_kw",
}


def assert_takes(function, positional, keywords=""):
    """It can be called so, and needs nothing more."""
    signature = inspect.signature(function)
    signature.bind(*positional.split(), **dict.fromkeys(keywords.split()))
    assert list(signature.parameters)[: len(positional.split())] == positional.split()
    assert all(signature.parameters[k].default is not signature.empty for k in keywords.split())


def test_the_lists_here_are_complete():
    assert set(dsoflex.__all__) == {*FUNCTIONS, *CLASSES, "InputError"}
    assert set(figures.__all__) == set(FIGURES)
    assert set(typer.main.get_command(app).commands) == set(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_keep_their_arguments_and_flags(name):
    arguments, flags = COMMANDS[name]
    names = [parameter.opts[0] for parameter in typer.main.get_command(app).commands[name].params]
    assert {name for name in names if name.startswith("--")} == set(flags.split())
    assert len(names) - len(flags.split()) == arguments


def test_the_version_flag_stays():
    assert ["--version"] in [parameter.opts for parameter in typer.main.get_command(app).params]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_keep_their_parameters(name):
    assert_takes(getattr(dsoflex, name), *FUNCTIONS[name])


@pytest.mark.parametrize("name", FIGURES)
def test_figures_keep_their_parameters(name):
    assert_takes(getattr(figures, name), *FIGURES[name])


@pytest.mark.parametrize("name", CLASSES)
def test_classes_keep_their_members(name):
    kind = getattr(dsoflex, name)
    fields = getattr(kind, "model_fields", None) or kind.__dataclass_fields__
    assert set(CLASSES[name].split()) <= {*fields, *dir(kind)}
    assert {field for field in fields if field[0] != "_"} <= set(CLASSES[name].split())


def test_an_input_error_keeps_its_faults():
    with pytest.raises(dsoflex.InputError) as refused:
        dsoflex.run("rural-pv", workers=0)
    (problem,) = refused.value.faults
    assert (problem.file, problem.field) == ("", "workers") and "at least 1" in problem.cause
