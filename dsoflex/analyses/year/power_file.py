"""`power.npz`, written span by span so that a long period needs no more memory than a short."""

import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from dsoflex.analyses.year.span import Span
from dsoflex.grid.powerflow.feeder import Feeder
from dsoflex.simulation.assessment import Assessment
from dsoflex.simulation.network_state import phase_shares

_DTYPE = np.dtype("<f4")


class PowerFile:
    """Its columns are buses, and in a three-phase study the phases of buses."""

    def __init__(self) -> None:
        self._shares = np.zeros((0, 0), _DTYPE)
        self._labels: dict[str, np.ndarray] = {}
        self._rows: dict[str, IO[bytes]] = {}
        self._times: list[np.ndarray] = []

    def add(self, span: Span, assessed: Mapping[str, Assessment]) -> None:
        """The recorded steps of the next span, under each strategy's key."""
        feeder = span.setup.realised.feeder
        if not self._labels:
            self._lay_out_columns(feeder)
        times = feeder.horizon.index[span.is_recorded]
        self._times.append(times.tz_convert("UTC").tz_localize(None).to_numpy("datetime64[s]"))
        for key, found in assessed.items():
            powers = {f"{key}_p_kw": found.power.p_kw, f"{key}_q_kvar": found.flow.q_kvar}
            for name, power in powers.items():
                if name not in self._rows:
                    self._rows[name] = tempfile.TemporaryFile(prefix="dsoflex-")  # noqa: SIM115
                served = (power[0] * feeder.supplied)[span.is_recorded]
                self._rows[name].write((served.astype(_DTYPE) @ self._shares).tobytes())

    def _lay_out_columns(self, feeder: Feeder) -> None:
        terminals = phase_shares(feeder)
        columns = terminals[["bus", "phase"]].drop_duplicates().sort_values(["bus", "phase"])
        column_of = pd.MultiIndex.from_frame(columns).get_indexer(
            pd.MultiIndex.from_frame(terminals[["bus", "phase"]])
        )
        self._shares = np.zeros((len(feeder.points), len(columns)), _DTYPE)
        self._shares[terminals["point"], column_of] = terminals["share"]
        self._labels = {"bus": columns["bus"].to_numpy(int)}
        if feeder.three_phase:
            self._labels["phase"] = columns["phase"].to_numpy(str)

    def write(self, path: Path | IO[bytes]) -> None:
        times = np.concatenate(self._times)
        header = {
            "descr": _DTYPE.str,
            "fortran_order": False,
            "shape": (len(times), self._shares.shape[1]),
        }
        with zipfile.ZipFile(path, "w") as archive:
            for name, values in {"time": times, **self._labels}.items():
                with archive.open(f"{name}.npy", "w") as entry:
                    np.save(entry, values)
            for name, rows in self._rows.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array_header_1_0(entry, header)
                    rows.seek(0)
                    shutil.copyfileobj(rows, entry)

    def close(self) -> None:
        for rows in self._rows.values():
            rows.close()
