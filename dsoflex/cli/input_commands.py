"""The commands that start from the user's grid and meter files: inspect and forecast."""

import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dsoflex.cli.console import (
    Changes,
    check_output_file,
    output_file,
    print_stderr,
    print_table,
    printable,
)
from dsoflex.cli.format_flags import meter_format, with_format_flags
from dsoflex.core.errors import bad_input
from dsoflex.core.notices import WARNING, joined

if TYPE_CHECKING:
    import pandas as pd

Day = Annotated[datetime | None, typer.Option(formats=["%Y-%m-%d"], help="The day to study.")]
_MAX_HOMES_SHOWN = 30


@with_format_flags
def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A grid or a meter file.")],
    flags: dict[str, str],
    out: Annotated[
        Path | None,
        typer.Option(help="Write it as read: a grid as pandapower JSON, readings as CSV."),
    ] = None,
) -> None:
    """Say how a grid or meter file is read, and what is wrong with it."""
    from dsoflex.grid.io.inspection import is_grid_source

    if is_grid_source(file):
        _inspect_grid(file, out)
        return
    from dsoflex.core.safe_csv import write_csv
    from dsoflex.timeseries import read_meter

    meter = read_meter(Path(file), meter_format(flags))
    _print_totals(meter.totals())
    print_notices("Assumed", meter.assumptions)
    print_notices("Note", meter.notices)
    if out:
        with output_file(out, Path(file)) as draft:
            write_csv(meter.clean(), draft)
        print(printable(f"Wrote {out}"))


@with_format_flags
def forecast(
    file: Annotated[Path, typer.Argument(metavar="METER_FILE", help="Past readings.")],
    flags: dict[str, str],
    day: Day = None,
    home: Annotated[str | None, typer.Option(help="Which home, if the file has several.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write scenarios for a home file here.")] = None,
    scenarios: Annotated[int, typer.Option(help="How many scenarios to write.")] = 100,
    backtest: Annotated[
        int | None, typer.Option(metavar="DAYS", help="Score the models on the last days instead.")
    ] = None,
    weather: Annotated[Path | None, typer.Option(help="Weather forecasts, a column each.")] = None,
    seed: Annotated[int, typer.Option(help="Seed of the scenarios.")] = 1,
    changes: Changes = None,
) -> None:
    """Print quantile forecasts of a day as CSV: by default, the day after the data ends."""
    from dsoflex.case.reading import parse_changes
    from dsoflex.core.safe_csv import write_csv
    from dsoflex.core.settings import checked
    from dsoflex.forecast.from_meter import backtest_days, forecast_day
    from dsoflex.forecast.models import ForecastSettings
    from dsoflex.timeseries import read_meter, read_table

    if out:
        check_output_file(out, file, weather)
    parsed_changes = parse_changes(changes or [])
    forecast_keys = {key.removeprefix("forecast."): value for key, value in parsed_changes.items()}
    settings = checked(ForecastSettings, forecast_keys, "--set")
    file_format = meter_format(flags)
    meter = read_meter(file, file_format)
    weather_table = None
    if weather:
        weather_table = read_table(weather, meter_format({}, timezone=file_format.timezone))
    notices = [*meter.assumptions, *meter.notices]
    if backtest is None:
        day_forecast = forecast_day(
            meter,
            file,
            settings=settings,
            home=home,
            day=day.date() if day else None,
            scenarios=scenarios,
            seed=seed,
            weather=weather_table,
        )
        table_to_print = day_forecast.quantiles
        table_to_write = day_forecast.scenarios
        notices += day_forecast.notices
    else:
        scores = backtest_days(
            meter,
            file,
            settings=settings,
            days=backtest,
            home=home,
            seed=seed,
            weather=weather_table,
        )
        table_to_print = table_to_write = scores.round(4)
    write_csv(table_to_print, sys.stdout)
    for notice in notices:
        print_stderr(notice)
    if out:
        with output_file(out, file, weather) as draft:
            write_csv(table_to_write, draft)
        print_stderr(f"Wrote {out}")


def _inspect_grid(source: str, out: Path | None) -> None:
    import pandapower as pp

    from dsoflex.grid.io.inspection import describe
    from dsoflex.grid.io.reading import read_whole_net
    from dsoflex.grid.io.whole_net import IGNORED_IN_THREE_PHASES

    if out and out.suffix.lower() != ".json":
        raise bad_input(out, "--out", "a grid is written as pandapower JSON; end the name in .json")
    grid, net = read_whole_net(source)
    print_table(("", ""), describe(grid), text_columns=2)
    print_notices("Note", grid.notices)
    if not out:
        return
    with output_file(out, Path(source)) as draft:
        draft.write_text(pp.to_json(net), encoding="utf-8")
    solver = "runpp_3ph" if grid.three_phase else "runpp"
    print(printable(f"Wrote {out}, for pandapower.from_json and {solver}."))
    ignored = [table for table in IGNORED_IN_THREE_PHASES if len(net[table])]
    if grid.three_phase and ignored:
        print(f"Note: Unlike dsoflex, runpp_3ph ignores the file's {joined(ignored)}.")


def _print_totals(totals: "pd.DataFrame") -> None:
    """The period and the energy of each channel, for each home of a meter file."""
    channels = [name for name in totals if name.endswith("_kwh")]
    rows = []
    for home in totals.head(_MAX_HOMES_SHOWN).to_dict("records"):
        period = [f"{home[column]:%Y-%m-%d %H:%M%z}" for column in ("start", "end")]
        energies = [f"{home[name]:.3f}" for name in channels]
        rows.append([home["home"], *period, *energies])
    if len(totals) > 1:
        energies = [f"{totals[name].sum():.3f}" for name in channels]
        rows.append([f"all {len(totals)}", "", "", *energies])
    titles = [name.removesuffix("_kwh").replace("pv", "PV") + " (kWh)" for name in channels]
    print_table(("Home", "From", "Until", *titles), rows, text_columns=3)


def print_notices(title: str, lines: list[str]) -> None:
    """Each behind `title`, unless it is a warning."""
    for line in lines:
        print(printable(line if line.startswith(WARNING) else f"{title}: {line}"))
