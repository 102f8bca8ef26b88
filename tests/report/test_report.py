import json
import re
from copy import deepcopy
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsoflex.cli.study_output import print_study
from dsoflex.core.errors import InputError
from dsoflex.report import figures
from dsoflex.report.charts import feeder_map, feeder_values
from dsoflex.report.charts.feeder_layout import lay_out
from dsoflex.report.charts.primitives import clock_labels, safe_label
from dsoflex.report.formatting import percent
from dsoflex.report.page import write_report
from dsoflex.report.study_description import describe_study
from dsoflex.report.tables import kpi_rows, operation_table
from dsoflex.report.verdict import burden, verdict

BY_HOME = ("homes", "schedules", "meters", "envelopes", "devices", "refusals")
SWEEP = pd.DataFrame(
    {
        "seed": [1, 2, 1, 2],
        "homes.farms.pv.kwp": [5, 5, 12, 12],
        "status": ["safe", "safe", "violations_remain", "failed"],
        "cause": ["", "", "", "no grid"],
        "shifted_kwh": [3, 4, 20, np.nan],
        "safe_scenario_share": [0.95, 0.9, 0.25, np.nan],
        "before_max_vm_pu": [1.061, 1.062, 1.09, np.nan],
        "after_max_vm_pu": [1.05, 1.051, 1.07, np.nan],
        "before_min_vm_pu": [1.0, 1.0, 0.99, np.nan],
        "after_min_vm_pu": [1.0, 1.0, 0.98, np.nan],
        "before_max_loading_percent": [70, 71, 120, np.nan],
        "after_max_loading_percent": [60, 61, 105, np.nan],
        "before_curtailment_kwh": [1, 2, 50, np.nan],
        "after_curtailment_kwh": [0, 0, 12, np.nan],
    }
)
HOSTING = pd.DataFrame(
    {
        "placement": [1, 1, 2, 2, 3, 3],
        "flexibility": [False, True] * 3,
        "capacity": [40, 65, 55, 390, np.nan, np.nan],
        "unit": "kWp",
        "limiting_element": ["bus 4", "trafo 0", "bus 5", "", "", ""],
        "limiting_kind": [
            *("overvoltage", "overload", "overvoltage", "search_ceiling", "failed", "failed")
        ],
    }
)
AUDIT = pd.DataFrame(
    {
        "home": ["a", "b", "c", "d"],
        "requested_kwh": [4, 2, 0, 0.2],
        "delivered_share": [1.0, 0.25, np.nan, 0.7],
        "delivered_low": [0.9, 0.05, np.nan, 0.0],
        "delivered_high": [1.1, 0.5, np.nan, 1.4],
        "shortfall_kwh": [0, 1.5, 0, 0.06],
        "verdict": ["delivered", "fell short", "not asked", "cannot tell"],
    }
)


def with_summary(results, **changes):
    summary = deepcopy(results.summary)
    for key, value in changes.items():
        summary[key] = summary.get(key, {}) | value if isinstance(value, dict) else value
    return replace(results, summary=summary)


def with_violations(results, *rows):
    time = results.day["time"].iloc[13]
    table = pd.DataFrame(
        [("after", at, kind, time, value, limit, 90, "", "") for at, kind, value, limit in rows],
        columns=results.violations.columns,
    )
    results = replace(results, violations=table)
    return with_summary(results, status="violations_remain", after={"violations": len(rows)})


def without_geodata(results):
    net = deepcopy(results.network)
    net.bus["geo"] = net.line["geo"] = None
    return replace(results, network=net)


def without_homes(results):
    results = with_summary(results, homes=0, changed_homes=0, rounds=0, shifted_kwh=0)
    emptied = (*BY_HOME, "rounds", "comparison")
    return replace(results, **{name: getattr(results, name).iloc[:0] for name in emptied})


def without_transformer(results):
    net = deepcopy(results.network)
    net.trafo = net.trafo.iloc[:0]
    day = results.day.query("quantity != 'trafo_loading_percent'")
    return replace(results, network=net, day=day, states=results.states.query("element != 'trafo'"))


def diverged(results, steps=slice(13, 14)):
    times = results.day["time"].unique()[steps]
    states, day = results.states.copy(), results.day.copy()
    states.loc[states["time"].isin(times), "value"] = np.nan
    day.loc[day["time"].isin(times), ["expected", "low", "high"]] = np.nan
    results = with_violations(results, ("network", "not_converged", np.nan, np.nan))
    return replace(results, states=states, day=day)


def never_solved(results):
    unknown = dict.fromkeys(("min_vm_pu", "max_vm_pu", "max_loading_percent"))
    return with_summary(diverged(results, slice(None)), before=unknown, after=unknown)


def one_step(results):
    first = results.day["time"].iloc[0]
    tables = {name: getattr(results, name) for name in ("states", "day", "schedules", "meters")}
    kept = {name: table[table["time"] == first] for name, table in tables.items()}
    return replace(results, violations=results.violations.iloc[:0], **kept)


def text_of(results, folder):
    write_report(results, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    return unescape(re.sub("<[^>]*>", " ", page[page.index("<main>") : page.index("</main>")]))


def verdict_text(results):
    answer = verdict(results)
    return " ".join(
        [answer.lead, *(line for part in answer.parts.values() for line in part)]
    ).replace("\N{NO-BREAK SPACE}", " ")


def traces(figure, name):
    return [trace for trace in figure.data if trace.name == name]


def test_the_page_is_small_and_the_same_every_time(small, tmp_path):
    for name in "ab":
        write_report(small, tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert (tmp_path / "a").stat().st_size < 7e6


def test_the_verdict_comes_first_and_the_assumptions_with_it(small, tmp_path):
    text = text_of(
        with_summary(small, notices=["Taps are ignored."], warnings=["Beware."]), tmp_path
    )
    parts = [verdict(small).headline, "Beware.", "Taps are ignored.", "Where on", "Compared with"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert f"{small.summary['shifted_kwh']:.1f}" in text


@pytest.mark.parametrize(
    ("status", "share", "changed", "tone", "words"),
    [
        ("safe", 0.9, 3, "good", "with the homes' flexibility"),
        ("safe", 1.0, 0, "good", "no home has to change"),
        ("safe", 0.89, 3, "doubtful", "At risk: limits hold in only 89%"),
        ("violations_remain", 0.95, 3, "bad", "Not safe"),
    ],
)
def test_headline(small, status, share, changed, tone, words):
    figures = {"status": status, "safe_scenario_share": share, "changed_homes": changed}
    figures["called_homes"] = changed
    answer = verdict(with_summary(small, confidence=0.9, **figures))
    assert answer.tone == tone
    assert words in answer.headline


def test_what_remains_names_the_worst_of_each_kind(small):
    results = with_violations(
        small,
        ("bus 1", "undervoltage", 0.89, 0.9),
        ("bus 2", "undervoltage", 0.87, 0.9),
        ("trafo 0", "overload", 120, 100),
        ("bus 3", "unsupplied", np.nan, np.nan),
    )
    relief = {"shedding_kwh": 12.34, "curtailment_kwh": 0, "relief_clears": True}
    text = verdict_text(with_summary(results, after=relief, planned={"violations": 0}))
    assert "too low: bus 2 at 13:00 (0.8700 pu against 0.9000 pu), and at 1 other place." in text
    assert "Overload: transformer 0 at 13:00 (120.0% against 100.0%)." in text
    assert "No supply: bus 3 at 13:00." in text
    assert "would have to shed 12.3 kWh of load." in text
    assert "The plan as meant had no violation." in text
    hopeless = with_summary(results, after=relief | {"relief_clears": False})
    assert "Not even" in verdict_text(hopeless)
    (row,) = [row for row in kpi_rows(hopeless) if row[0].text.startswith("Load to shed")]
    assert row[3] == ("12.3 kWh, not enough", True)


def test_a_plan_against_risk_alone_says_so(small):
    before = {"violations": 0, "safe_scenario_share": 0.385}
    results = with_summary(small, before=before, after={"violations": 0}, safe_scenario_share=0.92)
    assert re.search(r"breaks a limit in 61\.5% .* that is 8%", verdict(results).lead)


def test_shares_do_not_round_to_certainty():
    assert [percent(x) for x in (0, 0.0001, 0.9, 0.9999, 1)] == [
        "0%",
        "0.1%",
        "90%",
        "99.9%",
        "100%",
    ]


def test_burden(small):
    results = replace(small, homes=small.homes.head(5).assign(shifted_kwh=[1, 4, 0, 3, 2]))
    assert "falls on 2 of 5 homes. The plan leaves 1 home unchanged" in burden(results)
    assert figures.burden(results).data[0].y == (4, 3, 2, 1, 0)


def test_the_operators_remedies_are_told(small):
    case = small.case | {"remedies": {"tap_position": 0, "q_u": True}}
    assert "the tap at 0 and Q(U) on all PV" in " ".join(describe_study(replace(small, case=case)))
    assert "remedies" not in " ".join(describe_study(small))


def test_a_stage_of_growth_is_told_with_its_shares(small):
    stages = [{"year": 2026, "pv": 0.25}, {"year": 2030}, {"year": 2035, "pv": 1, "battery": 0.5}]
    last = " ".join(describe_study(replace(small, case=small.case | {"stages": stages})))
    assert "100% have PV and 50% have a battery" in last and "each with" not in last
    case = small.case | {"stages": stages, "stage": 2030}
    assert "25% have PV and 0% have" in " ".join(describe_study(replace(small, case=case)))


def test_what_remains_names_the_limit_that_the_recorded_day_breaks(small):
    actual = deepcopy(small.summary["actual"])
    actual["after"] |= {"violations": 1, "max_vm_pu": 1.0, "max_loading_percent": 100.2}
    text = verdict_text(with_summary(small, actual=actual))
    assert "On the recorded day: highest loading 100.2% against 100.0%." in text


def test_events_and_misbehaviour_are_told(small):
    event = {"kind": "derate", "start": "17:00:00", "known": False, "trafo": 0, "factor": 0.5}
    misbehaviour = {"kind": "late", "share": 0.25, "delay_minutes": 30.0, "delivered_share": 0.5}
    lines = describe_study(
        replace(small, case=small.case | {"events": [event], "misbehaviour": [misbehaviour]})
    )
    assert "lowered from 17:00 (trafo = 0, factor = 0.5). This is a surprise" in lines[-2]
    assert "25% of the homes with devices deliver 30 minutes late" in lines[-1]


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (without_homes, "no homes that could help"),
        (without_transformer, "Where on the feeder"),
        (without_geodata, "Where on the feeder"),
        (diverged, "No power flow solution"),
        (never_solved, "No power flow solution"),
        (one_step, "1 step of"),
    ],
)
def test_odd_studies_get_a_page_and_figures(small, tmp_path, odd, words):
    results = odd(small)
    text = text_of(results, tmp_path)
    assert words in text
    assert not re.search(r"\b(nan|None)\b", text)
    for figure in (figures.voltage, figures.loading, figures.burden, figures.rounds):
        assert figure(results).layout.annotations[0].text


def test_the_map_shows_each_bus_at_each_step(small):
    figure = figures.feeder(small)
    voltages = small.states.query("quantity == 'vm_pu'").set_index(["stage", "time", "index"])
    times = small.day["time"].unique()
    assert [step.label for step in figure.layout.sliders[0].steps] == list(times.strftime("%H:%M"))
    for time, frame in zip(times, figure.frames, strict=True):
        moved = zip(frame.traces, frame.data, strict=True)
        buses = [(figure.data[n], now) for n, now in moved if figure.data[n].name == "Bus"]
        for stage, (still, now) in zip(("before", "after"), buses, strict=True):
            keys = [(stage, time, int(text.split()[1])) for text in still.text]
            assert now.marker.color == pytest.approx(list(voltages.loc[keys, "value"]), abs=6e-5)


def test_the_map_opens_at_an_overload_and_keeps_it_when_steps_are_merged(small, monkeypatch):
    states, time = small.states.copy(), small.day["time"].unique()[7]
    line = small.network.line.index[2]
    rows = states.eval("stage == 'after' and element == 'line'") & (states["index"] == line)
    # A second phase, which is the overloaded one.
    states = pd.concat([states[rows & (states["time"] == time)].assign(value=400), states])
    monkeypatch.setattr(feeder_values, "_MAX_POSITIONS", 8)
    chart = feeder_map.feeder_chart(replace(small, states=states))
    (slider,) = chart["layout"]["sliders"]
    assert slider["steps"][slider["active"]]["label"] == "06:00 (worst of 3 steps)"
    before, after = (trace for trace in chart["data"] if trace["name"] == "Overloaded")
    places = lay_out(small.network).buses
    ends = [places[bus] for bus in small.network.line.loc[line, ["from_bus", "to_bus"]]]
    assert before["x"] == [None]
    assert sorted(map(list, zip(after["x"][:-1], after["y"][:-1], strict=True))) == sorted(ends)


def test_a_step_without_a_solution_is_crossed_out(small):
    figure = figures.feeder(diverged(small))
    frame = figure.frames[13]
    at = {figure.data[n].name: now for n, now in zip(frame.traces, frame.data, strict=True)}
    assert set(at["Bus"].marker.color) == {"white"}
    assert at["No supply or solution"].x[:-1] == traces(figure, "Bus")[0].x


def test_day_figures_agree_with_the_summary(small):
    highest = traces(figures.voltage(small), "Before: homes left alone")[0]
    assert max(highest.y) == pytest.approx(small.summary["before"]["max_vm_pu"], abs=1e-4)
    loading = figures.loading(small)
    most = max(max(trace.y) for trace in traces(loading, "After: with the plan"))
    assert most == pytest.approx(small.summary["after"]["max_loading_percent"], abs=0.01)
    assert [shape.y0 for shape in loading.layout.shapes] == [100, 100]


def test_a_home_figure_holds_its_trajectories(small):
    name = small.homes["home"].iloc[3]
    figure, rows = figures.home(small, name), small.schedules[small.schedules["home"] == name]
    for title in ("Default: left alone", "Requested", "Confirmed"):
        column = f"{title.split(':')[0].lower()}_kw"
        assert traces(figure, title)[0].y == pytest.approx(list(rows[column]), abs=0.0051)
    with pytest.raises(InputError, match="did you mean"):
        figures.home(small, name + "x")


def test_a_home_figure_holds_its_envelope_and_a_far_limit_is_left_off(small):
    name = small.homes["home"].iloc[3]
    results = replace(small, envelopes=small.envelopes.assign(import_kw=500.0))
    figure = figures.home(results, name)
    export_kw = small.envelopes.query("home == @name")["export_kw"]
    assert traces(figure, "Export limit")[0].y == pytest.approx((-export_kw).tolist(), abs=0.006)
    assert set(traces(figure, "Import limit")[0].y) == {500}
    assert (
        max(traces(figure, "Confirmed")[1].y) < figure.layout.yaxis2.autorangeoptions.clipmax < 50
    )


def test_steps_without_a_safe_envelope_are_named_and_shaded(small, tmp_path):
    times = [f"2016-08-25T{hour}:00:00+02:00" for hour in (10, 12, 13)]
    results = with_summary(small, steps_without_safe_envelope=times)
    assert "start at 10:00, 12:00 to 13:00." in text_of(results, tmp_path)
    shapes = figures.home(results, small.homes["home"][0]).layout.shapes
    assert [(shape.x0, shape.x1) for shape in shapes] == [(10, 11), (12, 14)]
    assert "No envelope" not in text_of(small, tmp_path)


def test_the_methods_in_operation_on_the_page_and_in_80_columns(small, capsys):
    figures_of_all = {"mean_curtailment_kwh": 1200, "mean_shedding_kwh": 34.5, "actual_safe": False}
    results = replace(small, comparison=small.comparison.assign(**figures_of_all))
    table = operation_table(results).set_index("Method")
    assert "All-knowing planner" not in table.index
    assert table.loc["Envelopes", ["Mean cut (kWh)", "Recorded day"]].tolist() == [
        "1,234.5",
        "not safe",
    ]
    print_study(results)
    output = capsys.readouterr().out
    shown = output[output.index("Expected day") :]
    assert "1234.5" in shown and "not safe" in shown
    assert max(map(len, shown.splitlines())) <= 80


def test_every_measured_axis_has_a_unit(small):
    of_study = [figures.voltage, figures.loading, figures.burden, figures.rounds]
    charts = [figure(small) for figure in of_study] + [figures.home(small, small.homes["home"][0])]
    charts += [figures.sweep(SWEEP), figures.hosting(HOSTING), figures.audit(AUDIT)]
    axes = [axis for figure in charts for axis in figure.select_yaxes()]
    for axis in [*axes, *figures.comparison(small).select_xaxes()]:
        assert re.search(r"\((pu|%|kW|kWh|kWp|number)\)$", axis.title.text)


def test_sweep_figure():
    figure = figures.sweep(SWEEP)
    assert traces(figure, "After: safe")[0].x == (5, 5)
    assert traces(figure, "After: violations remain")[-1].y == (25,)
    assert "1 of 4 runs failed" in figure.layout.legend.title.text
    assert figures.sweep(SWEEP, x="seed").layout.xaxis.ticktext == ("1", "2")
    assert not figures.sweep(SWEEP.assign(status="failed")).data
    with pytest.raises(InputError, match="was not varied"):
        figures.sweep(SWEEP, x="kwp")


def test_hosting_figure_marks_ceilings_and_failures():
    without, flexible = figures.hosting(HOSTING).data
    assert without.text == ("40", "55", "failed")
    assert flexible.text == ("65", "≥ 390", "failed")


def test_audit_figure_puts_the_least_delivered_first():
    figure = figures.audit(AUDIT)
    (short,) = traces(figure, "Fell short")
    assert figure.layout.xaxis.ticktext == ("b", "d", "a")
    assert (short.y, short.error_y.array, short.error_y.arrayminus) == ((25,), (25,), (20,))


def test_the_repeated_hour_keeps_its_own_labels():
    index = pd.date_range("2023-10-29", periods=25, freq="h", tz="Europe/Berlin")
    assert clock_labels(index)[2:4] == ["02:00 +0200", "02:00 +0100"]


@given(st.text("<>&$%{};#ab", max_size=30))
def test_a_label_holds_no_markup_and_reads_as_its_text(text):
    assert not set(safe_label(text)) & set("<>$%")
    assert unescape(safe_label(text)) == text


def chain(count):
    net = pp.create_empty_network()
    pp.create_buses(net, count, 0.4)
    pp.create_ext_grid(net, 0)
    return net


@pytest.mark.parametrize("seed", range(3))
def test_a_laid_out_tree_has_no_two_buses_in_one_place(seed):
    net, rng = chain(40), np.random.default_rng(seed)
    ends = np.arange(1, 38)  # Two buses stay isolated.
    parents = rng.integers(ends)
    pp.create_lines(net, parents, ends, 0.1, "NAYY 4x50 SE")
    places = lay_out(net).buses
    assert len(set(map(tuple, places.values()))) == 40
    assert all(places[a][0] < places[b][0] for a, b in zip(parents, ends, strict=True))


def test_geodata_is_followed_and_a_bus_without_joins_its_neighbour():
    net = chain(6)
    pp.create_lines(net, range(5), range(1, 6), 0.1, "NAYY 4x50 SE")
    # At 60° north, two thousandths of longitude are as long as one of latitude.
    square = [[10, 60], [10.002, 60], [10.002, 60.001], [10.001, 60.001], [10, 60.001]]
    net.bus["geo"] = [*(json.dumps({"coordinates": point}) for point in square), None]
    places = lay_out(net).buses
    assert places[0] == [0, 0]
    assert places[2][0] == pytest.approx(places[2][1], rel=1e-3)
    assert places[5] == places[4]


def test_the_example_in_the_docs_runs(small_folder, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/reference/report.md").read_text("utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(code.replace('"results/rural-pv"', repr(str(small_folder))), {})
    assert (tmp_path / "home.html").is_file()
    assert all(f"`{name}(" in page for name in figures.__all__)
