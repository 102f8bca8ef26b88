"""Small studies, and a replay of their results in plain pandapower."""

import sys
from copy import deepcopy
from functools import cache
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dsoflex
from dsoflex.case.reading import read_toml
from dsoflex.cli import main
from tests.conftest import SMALL

BATTERY = {"capacity_kwh": 20, "max_charge_kw": 6, "max_discharge_kw": 6}


def lane():
    """A transformer and four houses along 600 m of cable. The caller may change it."""
    return deepcopy(_lane())


@cache
def _lane():
    net = pp.create_empty_network(name="lane")
    mv, *buses = [pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4, 0.4, 0.4)]
    pp.create_ext_grid(net, mv, vm_pu=1.02)
    pp.create_transformer(net, mv, buses[0], "0.25 MVA 20/0.4 kV")
    for number, (near, far) in enumerate(pairwise(buses)):
        pp.create_line(net, near, far, 0.15, "NAYY 4x50 SE")
        pp.create_load(net, far, p_mw=0.003, q_mvar=0.0005, name=f"house {number}")
    return net


def lane_case(**changes):
    """PV lifts the lane's end above its limit at noon; the batteries can clear that."""
    quick = {key: read_toml(SMALL)[key] for key in ("scenarios", "forecast", "hems", "method")}
    return (
        quick
        | {
            "horizon": {
                "start": "2016-08-25T06:00",
                "timezone": "Europe/Berlin",
                "step_minutes": 120,
                "steps": 8,
            },
            "limits": {"max_vm_pu": 1.04},
            "homes": {"all": {"pv": {"kwp": 10.5}, "battery": BATTERY | {"capacity_kwh": 30}}},
        }
        | changes
    )


def run_lane(case=None, **options):
    return dsoflex.run(case or lane_case(), net=lane(), **options)


def by_home(table, column):
    """[step, home]"""
    return table.pivot(index="time", columns="home", values=column)


def replayed(folder, stage):
    """The summary's figures, from the folder's files and pandapower alone."""
    net = pp.from_json(str(folder / "network.json"))
    rows = pd.read_csv(folder / "injections.csv").query("stage == @stage")
    changes = pd.read_csv(folder / "network_changes.csv", dtype={"value": str})
    three_phase, buses = "phase" in rows, sorted(set(rows["bus"]))
    for bus in buses:
        (pp.create_asymmetric_load if three_phase else pp.create_load)(net, bus, 0.0)
    checked = net.bus.index[net.bus["vn_kv"] < 1] if (net.bus["vn_kv"] < 1).any() else net.bus.index
    voltages, loadings = [], []
    for time, step in rows.groupby("time"):
        cells = changes[changes["time"] == time][["table", "index", "column", "value"]].to_numpy()
        usual = [net[table].at[index, column] for table, index, column, _ in cells]
        for table, index, column, value in cells:
            net[table].at[index, column] = value == "True" if value.isalpha() else float(value)
        if three_phase:
            for phase in "abc":
                on = step[step["phase"] == phase].set_index("bus")[["p_kw", "q_kvar"]]
                columns = [f"p_{phase}_mw", f"q_{phase}_mvar"]
                net.asymmetric_load[columns] = on.reindex(buses, fill_value=0).to_numpy() / 1000
            pp.runpp_3ph(net, numba=False)
            voltages.append(
                net.res_bus_3ph.loc[checked, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
            )
            branches = [net.res_line_3ph, net.res_trafo_3ph]
        else:
            net.load[["p_mw", "q_mvar"]] = step[["p_kw", "q_kvar"]].to_numpy() / 1000
            pp.runpp(net, numba=False)
            voltages.append(net.res_bus.loc[checked, "vm_pu"].to_numpy())
            branches = [net.res_line, net.res_trafo, net.res_switch]
        loadings.append(
            pd.Series(np.concatenate([table["loading_percent"] for table in branches])).max()
        )
        for (table, index, column, _), value in zip(cells, usual, strict=True):
            net[table].at[index, column] = value
    return {
        "min_vm_pu": np.nanmin(voltages),
        "max_vm_pu": np.nanmax(voltages),
        "max_loading_percent": max(loadings),
    }


def highest_pu_in_three_phases(folder, network, strategy):
    """By `runpp_3ph` on a period's `power.npz`, in the steps in which any point exports."""
    net = pp.from_json(str(folder / network))
    with np.load(folder / "power.npz") as file:
        power = dict(file)
    for bus in power["bus"]:
        pp.create_asymmetric_load(net, bus)
    p_kw, q_kvar = power[f"{strategy}_p_kw"], power[f"{strategy}_q_kvar"]
    highest_pu = []
    for step in np.flatnonzero(p_kw.min(axis=1) < 0):
        for phase in "abc":
            is_on = power["phase"] == phase
            net.asymmetric_load[f"p_{phase}_mw"] = p_kw[step].astype(float) * is_on / 1000
            net.asymmetric_load[f"q_{phase}_mvar"] = q_kvar[step].astype(float) * is_on / 1000
        pp.runpp_3ph(net, numba=False)
        highest_pu.append(net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]][1:].max(axis=None))
    return max(highest_pu)


def assert_replays(folder, summary, tolerance=1e-6):
    for stage in ("before", "after"):
        for key, value in replayed(folder, stage).items():
            assert summary[stage][key] == pytest.approx(value, rel=tolerance), (stage, key)


def command(monkeypatch, *arguments):
    """The exit code of the command, run in this process."""
    monkeypatch.setattr(sys, "argv", ["dsoflex", *map(str, arguments)])
    monkeypatch.setattr("signal.signal", lambda number, handler: handler)
    with pytest.raises(SystemExit) as leaving:
        main()
    return leaving.value.code
