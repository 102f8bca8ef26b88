"""The feeder, coloured by the hours for which each element breaks a limit."""

import numpy as np
import pandapower as pp
import pandas as pd

from dsoflex.report.charts.feeder_layout import FeederLayout, lay_out
from dsoflex.report.charts.feeder_map import as_one_trace, midpoint, padded_range
from dsoflex.report.charts.primitives import (
    BEYOND_LIMIT,
    ORANGE,
    PALE,
    VERMILION,
    Chart,
    Panels,
    Trace,
    axis_id,
    curve,
    dots,
    safe_label,
)
from dsoflex.report.year.answer import amount
from dsoflex.results.year import YearResults
from dsoflex.simulation.strategies import STRATEGIES

_COLOURS = (ORANGE, VERMILION, BEYOND_LIMIT)
_NEVER = "Never beyond a limit"
_BUS_COLUMNS = {"trafo": "lv_bus", "switch": "bus", "ext_grid": "bus"}
"""The bus at which an element is drawn."""


def feeder_chart(results: YearResults) -> Chart:
    """One panel for each strategy under which some element breaks a limit."""
    net = results.network
    layout = lay_out(net)
    keys = ["strategy", "element", "index"]
    longest = results.elements.loc[results.elements.groupby(keys, sort=False)["hours"].idxmax()]
    edges_hours = [float(f"{longest['hours'].max() * share:.2g}") for share in (1 / 3, 2 / 3)]
    longest = longest.assign(rank=np.searchsorted(edges_hours, longest["hours"]))
    low, high = map(amount, edges_hours)
    class_names = [f"Up to {low} h", f"Up to {high} h", f"Over {high} h"]

    x, y = np.array(list(layout.buses.values())).T
    size = float(np.clip(90 / np.sqrt(len(x)), 4, 11).round())
    branches = as_one_trace([*layout.lines.values(), *layout.links])
    background = [
        curve(_NEVER, branches["x"], branches["y"], PALE) | {"showlegend": False},
        dots(_NEVER, x.tolist(), y.tolist(), size=size, color=PALE) | {"legendrank": 0},
    ]
    by_strategy = longest.groupby("strategy", sort=False)
    columns = 2 if len(by_strategy) == 4 else min(len(by_strategy), 3)
    panels = Panels(-(-len(by_strategy) // columns), columns, row_px=280, gap_px=40, gap_share=0.03)
    for panel, (strategy, elements) in enumerate(by_strategy):
        y_axis = {"visible": False, "range": padded_range(y)}
        if layout.from_geodata:
            y_axis["scaleanchor"] = axis_id("x", panel)
        x_axis = {"visible": False, "range": padded_range(x)}
        panels.add_panel(panel, STRATEGIES[strategy].label, x_axis, y_axis)
        panels.add_traces(panel, *(trace | {"hoverinfo": "skip"} for trace in background))
        for rank, rows in elements.groupby("rank"):
            traces = _class_traces(net, layout, rows, class_names[rank], _COLOURS[rank], size)
            panels.add_traces(panel, *(trace | {"legendrank": int(rank) + 1} for trace in traces))
    panels.layout["legend"] |= {"itemclick": False, "itemdoubleclick": False}
    return panels.chart(hovermode="closest", margin={"l": 20, "r": 20, "t": 75, "b": 20})


def _class_traces(
    net: pp.pandapowerNet,
    layout: FeederLayout,
    elements: pd.DataFrame,
    name: str,
    colour: str,
    bus_size: float,
) -> list[Trace]:
    """Buses are dots, lines are thick, and everything else is an open square around its bus."""
    points = []
    texts = []
    for row in elements.fillna({"name": ""}).to_dict("records"):
        table, index = row["element"], row["index"]
        if table == "line":
            points.append((*midpoint(layout.lines[index]).tolist(), "circle", 1))
        elif table == "bus":
            points.append((*layout.buses[index], "circle", bus_size + 2))
        else:
            bus = net[table].at[index, _BUS_COLUMNS[table]]
            points.append((*layout.buses[bus], "square-open", 20))
        texts.append(f"{table} {index} {safe_label(row['name'])}: {amount(row['hours'])} h")
    x, y, symbols, sizes = map(list, zip(*points, strict=True))
    line_indices = elements.loc[elements["element"] == "line", "index"]
    lines = as_one_trace([layout.lines[index] for index in line_indices])
    outline = {"width": [3 if symbol == "square-open" else 0 for symbol in symbols]}
    markers = dots(name, x, y, size=sizes, symbol=symbols, color=colour, opacity=1, line=outline)
    return [
        curve(name, lines["x"], lines["y"], colour, width=5)
        | {"hoverinfo": "skip", "mode": "lines"},
        markers | {"text": texts, "hoverinfo": "text"},
    ]
