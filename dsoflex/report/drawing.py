"""Where buses and branches lie on the page: by their geodata, or laid out as a tree."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

_SIZE = 9999
"""Coordinates are whole numbers up to this: short to write, and no longer an address."""

_NARROW = 0.6

Path = list[list[int]]


@dataclass(frozen=True)
class Drawing:
    buses: dict[int, list[int]]
    lines: dict[int, Path]
    links: list[Path]
    """Transformers and closed switches between buses."""
    from_geodata: bool


def draw(net: Any) -> Drawing:
    couplers = net.switch[(net.switch["et"] == "b") & net.switch["closed"].astype(bool)]
    line_ends = _ends(net, net.line, "from_bus", "to_bus")
    link_ends = np.vstack(
        [_ends(net, net.trafo, "hv_bus", "lv_bus"), _ends(net, couplers, "bus", "element")]
    )
    opened = net.switch.loc[(net.switch["et"] == "l") & ~net.switch["closed"].astype(bool)]
    closed = net.line["in_service"].to_numpy(bool) & ~net.line.index.isin(opened["element"])
    roots = net.bus.index.get_indexer(net.ext_grid["bus"])
    order, parent = _forest(len(net.bus), np.vstack([line_ends[closed], link_ends]), roots)
    known = _from_geodata(net.bus, order, parent)
    xy = _as_tree(order, parent) if known is None else known
    routes = [None] * len(net.line) if known is None else _coordinates(net.line)
    low, span = xy.min(axis=0), np.ptp(xy, axis=0).max() or 1
    scale = _SIZE / span * (np.ones(2) if known is None else _stretch(xy))

    def placed(points: np.ndarray) -> Path:
        return ((points - low) * scale).round().astype(int).tolist()

    def path(ends: np.ndarray, route: Any = None) -> Path:
        # A route that lies elsewhere than its buses is in other coordinates.
        if route is not None and len(route) > 2 and np.abs(route - xy[ends[0]]).max() <= span:
            return placed(route)
        (x, _), (_, y) = pair = xy[ends][np.argsort(xy[ends, 0])]
        straight = known is not None or pair[0, 1] == y
        return placed(pair if straight else np.array([pair[0], [x, y], pair[1]]))

    return Drawing(
        buses=dict(zip(net.bus.index, placed(xy), strict=True)),
        lines=dict(zip(net.line.index, map(path, line_ends, routes), strict=True)),
        links=[path(ends) for ends in link_ends],
        from_geodata=known is not None,
    )


def _ends(net: Any, table: pd.DataFrame, *columns: str) -> np.ndarray:
    return np.column_stack([net.bus.index.get_indexer(table[name]) for name in columns])


def _coordinates(table: pd.DataFrame) -> list[Any]:
    return [
        np.array(json.loads(text)["coordinates"], float) if isinstance(text, str) else None
        for text in table.get("geo", [None] * len(table))
    ]


def _forest(count: int, edges: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The buses with parents first, and their parents. Each island hangs from bus `count`."""

    def graph(pairs: np.ndarray) -> Any:
        return coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count + 1,) * 2).tocsr()

    island = connected_components(graph(edges), directed=False)[1]
    tops = {island[bus]: bus for bus in [*range(count), *roots]}
    hung = np.vstack([edges, [[count, bus] for bus in tops.values()]])
    order, parent = breadth_first_order(graph(hung), count, directed=False)
    return order[1:], parent


def _from_geodata(buses: pd.DataFrame, order: np.ndarray, parent: np.ndarray) -> np.ndarray | None:
    """None unless most buses have a place of their own. The others join a neighbour."""
    xy = np.array([[np.nan] * 2 if p is None else p for p in [*_coordinates(buses), None]])
    known = xy[~np.isnan(xy[:, 0])]
    if len(known) < 0.8 * len(buses) or len(np.unique(known, axis=0)) <= len(buses) / 4 + 1:
        return None
    for bus in order[::-1]:
        if np.isnan(xy[parent[bus], 0]):
            xy[parent[bus]] = xy[bus]
    for bus in order:
        if np.isnan(xy[bus, 0]):
            xy[bus] = xy[parent[bus]]
    return xy[:-1]


def _stretch(xy: np.ndarray) -> np.ndarray:
    """Factors for x and y. Longitude shrinks off the equator, and a narrow feeder is widened."""
    extent = np.ptp(xy, axis=0)
    in_degrees = (np.abs(xy) <= [180, 85]).all() and extent.max() < 1
    factors = np.array([np.cos(np.radians(xy[:, 1].mean())) if in_degrees else 1, 1])
    shares = extent * factors / (extent * factors).max()
    return factors * np.where(shares < _NARROW, _NARROW / shares.clip(0.1), 1)


def _as_tree(order: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """One column per step from the source, one row per end. The largest branch runs straight."""
    children: list[list[int]] = [[] for _ in parent]
    rows = np.zeros(len(parent), int)
    for bus in order[::-1]:
        rows[bus] = max(rows[bus], 1)
        rows[parent[bus]] += rows[bus]
        children[parent[bus]].append(bus)
    xy = np.zeros((len(parent), 2))
    for bus in [len(order), *order]:
        x, y = xy[bus]
        for child in sorted(children[bus], key=lambda child: -rows[child]):
            xy[child] = x + 1, y
            y -= rows[child]
    return xy[:-1]
