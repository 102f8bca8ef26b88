"""What all figures share: colours, safe labels, and a grid of panels.

A chart is a figure in plotly's JSON form. The page takes charts as they are, because building
plotly's checked objects for every step of the slider would take longer than all the rest.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

Chart = dict[str, Any]
Trace = dict[str, Any]

# Okabe and Ito's colours for colour-blind readers. Dashes and symbols repeat what they say.
BLUE, SKY, GREEN, ORANGE, VERMILION = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00"
INK, GREY, PALE, BEYOND = "#1d2733", "#6b7683", "#c5ccd4", "#7a0c2e"
STAGES = {"before": "Before: homes left alone", "after": "After: with the plan"}

_MARKUP = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "%": "&#37;"})
_MOST_NAMED = 30


def label(text: object, width: int = 80) -> str:
    """A user's text, which plotly then reads neither as HTML, nor as LaTeX, nor as a template."""
    whole = str(text)
    return (whole if len(whole) <= width else whole[: width - 1] + "…").translate(_MARKUP)


def numbers(values: Any, decimals: int = 3) -> list[Any]:
    """Rounded values as nested lists, with None for what is not finite."""
    rounded = np.asarray(values, float).round(decimals)
    cells = rounded.astype(object)
    cells[~np.isfinite(rounded)] = None
    return cells.tolist()


def faint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def clock_labels(times: Any) -> list[str]:
    """A distinct label for each time: with the date or the offset only where that is needed."""
    index = pd.DatetimeIndex(times)
    style = "%H:%M" if index.normalize().nunique() < 2 else "%d %b %H:%M"
    return list(index.strftime(style if index.tz_localize(None).is_unique else f"{style} %z"))


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {"title": {"text": title, "standoff": 8, "font": {"size": 13}}} | more


def time_axis(times: Any) -> dict[str, Any]:
    """Steps are categories, because a date axis would fold the repeated hour of autumn."""
    index, labels = pd.DatetimeIndex(times), clock_labels(times)
    most = 12 if len(labels[0]) == len("00:00") else 6
    minutes = (index[1] - index[0]).total_seconds() / 60 if len(index) > 1 else 60
    least = -(-len(labels) // most)
    whole_hours = (n for n in range(least, 2 * least) if n * minutes % 60 == 0)
    return axis(
        f"Local time ({label(index.tz)})",
        type="category",
        categoryarray=labels,
        tickvals=labels[:: next(whole_hours, least)],
        range=[-0.5, len(labels) - 0.5],
    )


def names_axis(title: str, names: Sequence[object]) -> dict[str, Any]:
    """For things at the positions 1, 2, …; where there are many, only hovering names them."""
    span = {"range": [0.4, len(names) + 0.6], "showgrid": False}
    if len(names) > _MOST_NAMED:
        return axis(title, **span)
    ticks = [label(name, 28) for name in names]
    return axis(title, tickvals=list(range(1, len(names) + 1)), ticktext=ticks, **span)


def curve(name: str, x: list[Any], y: list[Any], colour: str, **line: Any) -> Trace:
    return {
        "type": "scatter",
        "mode": "lines" if len(x) > 1 else "markers",
        "name": name,
        "x": x,
        "y": y,
        "line": {"color": colour, "width": 2} | line,
    }


def dots(name: str, x: list[Any], y: list[Any], **marker: Any) -> Trace:
    return {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker}


def bars(name: str, x: list[Any], y: list[Any], colour: str, **more: Any) -> Trace:
    return {"type": "bar", "name": name, "x": x, "y": y, "marker": {"color": colour}} | more


def band(name: str, x: list[Any], low: list[Any], high: list[Any], colour: str) -> list[Trace]:
    edge = {"hoverinfo": "skip", "mode": "lines"}
    fill = {"fill": "tonexty", "fillcolor": colour}
    return [
        curve(name, x, low, colour, width=0) | edge | {"showlegend": False},
        curve(name, x, high, colour, width=0) | edge | fill,
    ]


class Panels:
    """A chart in the making. Panels are numbered from 0, row by row."""

    def __init__(
        self,
        rows: int = 1,
        columns: int = 1,
        *,
        row_px: int,
        gap_px: int = 60,
        gap_share: float = 0.09,
    ) -> None:
        self.traces: list[Trace] = []
        self._rows, self._columns = rows, columns
        self._plot_px = rows * row_px + (rows - 1) * gap_px
        self._row_px, self._gap_px, self._gap_share = row_px, gap_px, gap_share
        self._named: set[str] = set()
        self.layout: dict[str, Any] = {
            "template": {},
            "height": self._plot_px + 130,
            "margin": {"l": 65, "r": 20, "t": 75, "b": 55},
            "font": {"family": "system-ui, Arial, sans-serif", "size": 13, "color": INK},
            "showlegend": True,
            "legend": {"orientation": "h", "traceorder": "normal", "x": 0}
            | {"y": 1 + 30 / self._plot_px, "yanchor": "bottom"},
            "hoverlabel": {"namelength": -1, "bgcolor": "white", "font": {"color": INK}},
            "barmode": "stack",
            "annotations": [],
            "shapes": [],
        }

    def panel(self, n: int, title: str, x: dict[str, Any], y: dict[str, Any]) -> None:
        row, column = divmod(n, self._columns)
        gap = self._gap_share
        width = (1 - gap * (self._columns - 1)) / self._columns
        left = column * (width + gap)
        bottom = (self._rows - 1 - row) * (self._row_px + self._gap_px) / self._plot_px
        across = [left, min(left + width, 1)]
        up = [bottom, min(bottom + self._row_px / self._plot_px, 1)]
        look = {"gridcolor": "#e9edf1", "linecolor": PALE, "zeroline": False, "automargin": True}
        self.layout[ref("xaxis", n)] = look | x | {"domain": across, "anchor": ref("y", n)}
        self.layout[ref("yaxis", n)] = look | y | {"domain": up, "anchor": ref("x", n)}
        self.layout["annotations"].append(heading(n, title))

    def add(self, n: int, *traces: Trace) -> None:
        """Traces of one name share one entry in the legend."""
        for trace in traces:
            listed = trace.get("showlegend", True) and trace["name"] not in self._named
            self._named |= {trace["name"]} if listed else set()
            place = {"xaxis": ref("x", n), "yaxis": ref("y", n)}
            self.traces.append(trace | place | {"showlegend": listed, "legendgroup": trace["name"]})

    def level(self, n: int, value: float, text: str, *, colour: str = BEYOND) -> None:
        """A labelled horizontal line, such as a limit."""
        on = {"xref": f"{ref('x', n)} domain", "yref": ref("y", n)}
        line = {"color": colour, "width": 1.5, "dash": "dash"}
        ends = {"x0": 0, "x1": 1, "y0": value, "y1": value}
        self.layout["shapes"].append({"type": "line", "line": line} | ends | on)
        words = {"text": text, "showarrow": False, "font": {"color": colour, "size": 12}}
        corner = {"x": 0, "y": value, "xanchor": "left", "yanchor": "bottom"}
        self.layout["annotations"].append(words | corner | on)

    def chart(self, **layout: Any) -> Chart:
        return {"data": self.traces, "layout": self.layout | layout}


def ref(name: str, n: int) -> str:
    """plotly's name for an axis of panel `n`."""
    return f"{name}{n + 1}" if n else name


def heading(n: int, text: str) -> dict[str, Any]:
    on = {"xref": f"{ref('x', n)} domain", "yref": f"{ref('y', n)} domain"}
    corner = {"x": 0, "y": 1, "xanchor": "left", "yanchor": "bottom", "yshift": 3}
    return {"text": text and f"<b>{text}</b>", "showarrow": False} | on | corner


def empty(reason: str) -> Chart:
    """For a figure that has nothing to show."""
    panels = Panels(row_px=40)
    panels.panel(0, reason, {"visible": False}, {"visible": False})
    return panels.chart()
