"""An appraisal, against a hand-worked example and plain pandapower."""

import copy
import shutil

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsoflex
from dsoflex.analyses.appraisal.options import Investment, Option, ceilings, present_cost
from dsoflex.case.appraisal_settings import Prices
from dsoflex.case.growth import at_stage
from dsoflex.case.placement import PlacedHome
from dsoflex.case.schema import Case
from dsoflex.cli.period_commands import print_appraisal
from dsoflex.core.settings import checked
from tests.support.studies import BATTERY, command, highest_pu_in_three_phases, lane, lane_case

PERIOD = {"first": "2016-08-23", "last": "2016-08-26"}
DEVICES = {"pv": {"kwp": 12}, "battery": BATTERY, "vehicle": {"energy_kwh": 45, "power_kw": 22}}


def test_present_costs_and_the_ceiling_equal_a_hand_worked_example():
    """Three years at 10 %, so a year's end is worth 1/1.1, 1/1.21 and 1/1.331."""
    prices = Prices(
        curtailed_per_kwh=0.1,
        unserved_per_kwh=5,
        losses_per_kwh=0.2,
        home_per_year=100,
        shifted_per_kwh=0.05,
    )
    quiet = {"losses_kwh": 550}
    options = {
        "curtailment": Option({2030: quiet, 2031: {"curtailed_kwh": 12_100, "unserved_kwh": 1210}}),
        "reinforcement": Option(
            {2030: quiet, 2031: {}}, [Investment(2031, "transformer", 13_310, 10)]
        ),
        "envelopes": Option(
            {2030: quiet, 2031: {"curtailed_kwh": 6655, "homes": 10, "shifted_kwh": 4000}}
        ),
        "flexibility": Option({2030: {}}, [Investment(2030, "cable_per_km", 2662, 2)]),
    }
    values = {name: option.present_values(2032, prices, 0.1) for name, option in options.items()}
    # Losses of 110 in the first year are 100. Then 7,260 twice: 6,000 and 5,454.55.
    assert present_cost(values["curtailment"]) == pytest.approx(11_554.55, abs=0.01)
    # 13,310 a year on is 12,100. Eight tenths of it are left at the end, which is 8,000.
    assert present_cost(values["reinforcement"]) == pytest.approx(100 + 12_100 - 8000)
    assert values["reinforcement"]["residual_value"] == pytest.approx(8000)
    # Curtailment of 665.5 twice is 550 and 500. Payments of 1,200 twice are 991.74 and 901.58.
    assert present_cost(values["envelopes"]) == pytest.approx(100 + 1050 + 1893.31, abs=0.01)
    # Bought again after two years for 2,200, of which half is left, which is 1,000.
    assert present_cost(values["flexibility"]) == pytest.approx(2662 + 2200 - 1000)
    # 4,200 less 1,150 is there to pay for 15.778 discounted home-years, or 6,311 kWh.
    assert ceilings(values, "envelopes") == pytest.approx((193.31, 0.48328), rel=1e-4)
    assert ceilings(values, "reinforcement") == (None, None)


@given(
    st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=2, max_size=4),
    st.integers(0, 99),
)
def test_a_home_keeps_what_it_has_once_got(shares, seed):
    pv, battery = map(sorted, zip(*shares, strict=True))
    stages = [{"year": 2030 + n, "pv": pv[n], "battery": battery[n]} for n in range(len(pv))]
    data = lane_case(grid={"source": "rural1"}, homes={"all": DEVICES}, stages=stages, seed=seed)
    case = checked(Case, data, "case")
    homes = [PlacedHome(str(n), "all", n, case.homes["all"]) for n in range(20)]
    earlier = set()
    for stage in case.stages:
        grown = at_stage(case.model_copy(update={"stage": stage.year}), homes, "case")
        owners = {kind: {h.name for h in grown if getattr(h.settings, kind)} for kind in DEVICES}
        assert abs(len(owners["pv"]) - 20 * stage.pv) <= 0.5 and len(owners["vehicle"]) == 20
        assert stage.battery > stage.pv or owners["battery"] <= owners["pv"]
        owned = {(kind, name) for kind, names in owners.items() for name in names}
        assert earlier <= owned
        earlier = owned
    assert at_stage(case, homes, "case") == grown


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "lane.json"
    pp.to_json(lane(), str(path))
    return lane_case(
        name="lane",
        grid={"source": str(path)},
        horizon={"start": "2016-08-25T08:00", "timezone": "Europe/Berlin", "step_minutes": 120},
        limits={"min_vm_pu": 0.96, "max_vm_pu": 1.05},
        homes={"all": DEVICES},
        stages=[{"year": 2026, "pv": 0.25}, {"year": 2030, "pv": 1, "battery": 0.5, "vehicle": 1}],
        appraisal={"placements": 2, "search_networks": 40},
    )


@pytest.fixture(scope="module")
def folder(case, tmp_path_factory):
    out = tmp_path_factory.mktemp("appraisal")
    dsoflex.appraise(case, out=out, workers=2, **PERIOD)
    return out


def violated_steps(net, folder):
    with np.load(folder / "power.npz") as file:
        power = dict(file)
    total_kw = power["no_control_p_kw"].sum(axis=1)
    count = 0
    for step in np.argsort(total_kw)[[0, 1, 2, -3, -2, -1]]:
        solved = copy.deepcopy(net)
        p_mw, q_mvar = (
            power[f"no_control_{name}"][step].astype(float) / 1000 for name in ("p_kw", "q_kvar")
        )
        pp.create_loads(solved, power["bus"], p_mw=p_mw, q_mvar=q_mvar)
        pp.runpp(solved, run_control=True, numba=False)
        is_overloaded = solved.res_line["loading_percent"].max() > 100
        count += is_overloaded or not solved.res_bus["vm_pu"][1:].between(0.96, 1.05).all()
    return count


def test_the_reinforced_network_holds_in_pandapower_and_the_old_one_does_not(folder):
    old, new = (
        pp.from_json(str(folder / "networks" / f"{name}.json"))
        for name in ("curtailment", "reinforcement")
    )
    assert new.bus.index.equals(lane().bus.index) and new.load.empty
    assert violated_steps(old, folder) > 0 and violated_steps(new, folder) == 0


def test_the_tables_agree_with_each_other_and_with_a_year(case, folder):
    results = dsoflex.read_appraisal(folder)
    options = results.options.set_index("option")
    years = results.years.set_index(["option", "year"])
    assert list(results.options)[:2] == ["option", "unserved_kwh"]
    for name, option in options.iterrows():
        by_year = years.loc[name]
        invested = (by_year["investment"] / 1.05 ** (by_year.index - 2026)).sum()
        running = by_year[["curtailment", "unserved", "payments", "losses"]].sum(axis=1)
        discounted = invested + (running / 1.05 ** (by_year.index - 2025)).sum()
        assert option["present_cost"] == pytest.approx(
            discounted - option["residual_value"], abs=0.5
        )
        measures = results.measures[results.measures["option"] == name]
        assert option["investment"] == pytest.approx(measures["cost"].sum(), abs=0.05)
    assert results.summary["cheapest"] == options["present_cost"].idxmin()
    assert options.loc["reinforcement", ["unserved_kwh", "curtailed_kwh"]].tolist() == [0, 0]
    assert set(results.measures["year"]) == {2030}
    assert {"seed", "participation", "cable_per_km", "discount_rate"} <= set(
        results.sensitivity["changed"]
    )

    # Four days are all sampled, so the estimates differ from a year's only by the days' starts.
    year = dsoflex.year(case, workers=1, **PERIOD).summary["strategies"]
    last = results.stages.query("stage == 2030").set_index("option")
    for ours, theirs in (("unserved_kwh", "shed_kwh"), ("curtailed_kwh", "curtailed_kwh")):
        uncontrolled_kwh = year["no_control"][theirs] * 365 / 4
        assert last.at["curtailment", ours] == pytest.approx(uncontrolled_kwh, rel=1e-3)
        assert uncontrolled_kwh > 0
        for option in ("flexibility", "envelopes"):
            assert last.at[option, ours] == pytest.approx(
                year[option][theirs] * 365 / 4, abs=0.15 * uncontrolled_kwh
            )
    assert any("Only 4 days" in warning for warning in results.summary["warnings"])


def uncut_losses_kwh(folder, option):
    """In a year of the last stage, by pandapower, if nothing were curtailed or shed."""
    net = pp.from_json(str(folder / "networks" / f"{option}.json"))
    with np.load(folder / "power.npz") as power:
        pp.create_loads(net, power["bus"], p_mw=0.0)
        steps = zip(power["no_control_p_kw"], power["no_control_q_kvar"], strict=True)
    losses_kwh = 0
    for p_kw, q_kvar in steps:
        net.load["p_mw"] = p_kw.astype(float) / 1000
        net.load["q_mvar"] = q_kvar.astype(float) / 1000
        pp.runpp(net, numba=False, run_control=True)
        losses_kwh += 2000 * (net.res_line["pl_mw"].sum() + net.res_trafo["pl_mw"].sum())
    return losses_kwh * 365 / 4


def test_the_losses_are_pandapowers_and_what_is_cut_causes_none(folder):
    stages = dsoflex.read_appraisal(folder).stages.query("stage == 2030")
    losses_kwh = stages.set_index("option")["losses_kwh"]
    uncut_kwh = uncut_losses_kwh(folder, "reinforcement")
    assert losses_kwh["reinforcement"] == pytest.approx(uncut_kwh, rel=1e-4)
    assert losses_kwh["curtailment"] < 0.9 * uncut_losses_kwh(folder, "curtailment")


def test_other_prices_need_no_simulation_and_the_ceiling_breaks_even(
    case, folder, tmp_path, monkeypatch
):
    def no_jobs(jobs, *_):
        assert not jobs
        yield from ()

    monkeypatch.setattr("dsoflex.analyses.batch.runs.run_jobs", no_jobs)
    out = shutil.copytree(folder, tmp_path / "again")
    changes = {
        "prices.unserved_per_kwh": 0.01,
        "prices.curtailed_per_kwh": {"value": 0.3, "source": "<b>ours"},
    }
    changes |= {"prices.discount_rate": 0.03, "tariff.import_per_kwh": 1, "appraisal.until": 2050}
    summary = dsoflex.appraise(case, out=out, changes=changes, **PERIOD).summary
    assert summary["ceiling_per_home_year"] > 0
    changes["prices.home_per_year"] = summary["ceiling_per_home_year"]
    costs = dsoflex.appraise(case, out=out, changes=changes, **PERIOD).options.set_index("option")[
        "present_cost"
    ]
    alternative = costs[["curtailment", "remedies", "reinforcement"]].min()
    assert costs[summary["ceiling_option"]] == pytest.approx(alternative, abs=0.05)
    page = (out / "report.html").read_text("utf-8")
    assert "&lt;b&gt;ours" in page and "<td>assumed</td>" in page


def test_it_resumes_on_dask_to_the_same_result(case, folder, tmp_path):
    from distributed import LocalCluster

    kept = shutil.copytree(folder / "appraisal-runs", tmp_path / "appraisal-runs")
    for path in sorted(kept.iterdir())[::4]:
        path.unlink()
    options = {
        "n_workers": 1,
        "processes": False,
        "dashboard_address": None,
        "local_directory": tmp_path / "dask",
    }
    with LocalCluster(**options) as cluster:
        dsoflex.appraise(case, out=tmp_path, scheduler=cluster.scheduler_address, **PERIOD)
    for name in ("options.csv", "measures.csv", "sensitivity.csv", "report.html"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


def test_the_report_is_made_again_and_the_terminal_is_narrow(folder, tmp_path, monkeypatch, capsys):
    assert command(monkeypatch, "report", folder, "--out", tmp_path / "again.html") == 0
    assert (tmp_path / "again.html").read_bytes() == (folder / "report.html").read_bytes()
    capsys.readouterr()
    print_appraisal(dsoflex.read_appraisal(folder))
    printed = capsys.readouterr().out
    assert "the cheapest" in printed and max(map(len, printed.splitlines())) <= 80


def test_an_empty_catalogue_says_what_remains_and_unserved_load_comes_first(case, capsys):
    settings = {"cables": [], "transformers": [], "placements": 1, "participation": [1]}
    data = case | {"appraisal": settings, "prices": {"unserved_per_kwh": 0, "tap_change": 1e6}}
    results = dsoflex.appraise(data, first="2016-08-25", last="2016-08-25", workers=1)
    search = results.summary["searches"]["reinforcement"]
    assert not search["clears"] and {"overvoltage", "undervoltage"} <= {
        r["kind"] for r in search["remaining"]
    }
    print_appraisal(results)
    printed = " ".join(capsys.readouterr().out.split())
    assert "No measures were found in the catalogue" in printed and "at bus 5" in printed
    assert printed.index("leaves load unserved") < printed.index("€")


def test_bad_stages_prices_and_catalogues_are_all_named_before_any_work(
    tmp_path, monkeypatch, capsys
):
    changes = [
        "stages.1.year=2020",
        "stages.2.pv=0.2",
        "prices.cable_per_km=-1",
        "prices.transformer=true",
        "prices.discount_rate=5",
        'appraisal.cables=[{name="a",r_ohm_per_km=0,max_i_kA=0.3}]',
        'appraisal.transformers=[{name="t",sn_kva=400},{name="t",sn_kva=630}]',
    ]
    flags = [f"--set={change}" for change in changes]
    assert command(monkeypatch, "appraise", "village-2035", "--out", tmp_path / "out", *flags) == 2
    said = capsys.readouterr().err
    for fault in (
        "years must rise",
        "pv falls",
        "cable_per_km",
        "prices.transformer",
        "such as 0.05",
        "r_ohm_per_km",
        "did you mean 'max_i_ka'",
        "'t' comes twice",
    ):
        assert fault in said
    assert not list(tmp_path.rglob("*.json"))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"stage": 2031}, "year of a stage"),
        ({"appraisal.until": 2029}, "before the last stage"),
        ({"stages.1.heat_pump": 0.5}, "no group of homes has a table `heat_pump`"),
    ],
)
def test_stages_that_do_not_fit_the_case_are_refused(case, changes, said):
    with pytest.raises(dsoflex.InputError, match=said):
        dsoflex.appraise(case, changes=changes)


def test_an_appraisal_in_three_phases_builds_what_holds_in_pandapower(case, tmp_path):
    single_phase = case | {
        "homes": {"all": {"pv": {"kwp": 6}, "battery": BATTERY | {"capacity_kwh": 4}}},
        "overrides": {f"house {n}": {"phase": phase} for n, phase in enumerate("abca")},
        "stages": [],
        "appraisal": {"placements": 1, "participation": [1], "search_networks": 20},
    }
    dates = {"first": "2016-08-25", "last": "2016-08-26"}
    results = dsoflex.appraise(
        single_phase, changes={"grid.three_phase": True}, out=tmp_path, workers=1, **dates
    )
    search = results.summary["searches"]["reinforcement"]
    assert results.summary["three_phase"] and search["clears"] and search["pandapower_agrees"]
    stages = results.stages.set_index("option")
    highest_pu = {
        option: highest_pu_in_three_phases(tmp_path, f"networks/{option}.json", "no_control")
        for option in ("curtailment", "reinforcement")
    }
    assert highest_pu["reinforcement"] <= 1.05 < highest_pu["curtailment"]
    assert highest_pu == pytest.approx(stages["max_vm_pu"][list(highest_pu)].to_dict(), abs=1e-4)
