"""The tasks of any analysis. Each is stored as it finishes, so that an interrupted one resumes."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsoflex.analyses.batch.executors import Failure, Job, check_executor_options, run_jobs
from dsoflex.analyses.batch.portable_case import PortableCase
from dsoflex.core.bundle import package_version
from dsoflex.core.errors import bad_input
from dsoflex.core.output_folder import check_folder, publishing
from dsoflex.core.runtime.collector import collect_seldom
from dsoflex.core.runtime.file_access import failure_cause, replacing
from dsoflex.core.runtime.streams import standard_streams
from dsoflex.core.safe_csv import write_csv
from dsoflex.core.threads import Progress, ignore_progress, single_threaded_blas
from dsoflex.exchange.fields import FORMAT_VERSION

_RELEASE = package_version("dsoflex")
_ARRAY = "__array__"


@dataclass(frozen=True)
class Run:
    """One call of `function` on a case, in a form that can be sent to a worker."""

    kind: str
    """Tells the functions apart in the key. Changing it orphans the runs that users stored."""
    function: Callable[..., Any]
    """Takes the case's keys and `arguments`. These and its result are plain JSON, and arrays."""
    case: PortableCase
    arguments: tuple[Any, ...] = ()
    release: str = _RELEASE

    def __call__(self, files: Mapping[str, bytes]) -> Any:
        if self.release != _RELEASE:
            raise bad_input("", "", f"the worker has dsoflex {_RELEASE}, not {self.release}")
        collect_seldom()
        with self.case.unpacked(files) as data, single_threaded_blas():
            return self.function(data, *self.arguments)

    def key(self) -> str:
        """The name that its result is stored under: a hash of all that the result depends on."""
        parts = [self.release, self.kind, self.case.fingerprint(), self.arguments]
        text, arrays = _as_json_and_arrays(parts)
        return hashlib.sha256(text.encode() + arrays).hexdigest()[:32]

    def as_job(self, files: Mapping[str, bytes]) -> Job:
        """The run with those of `files` that its case names."""
        digests = [attachment.digest for attachment in self.case.attachments]
        return Job(self, {digest: files[digest] for digest in digests})


@dataclass(frozen=True)
class Batch:
    """Where runs are executed and stored. Without `out`, nothing is written."""

    name: str
    """It names the table, the page and the folder of stored runs."""
    out: Path | None
    workers: int | None
    scheduler: str | None
    progress: Progress | None

    def __post_init__(self) -> None:
        check_executor_options(self.workers, self.scheduler)
        if self.out:
            check_folder(self.out, [f"{self.name}.csv", f"{self.name}.html"])
            check_folder(self.out / f"{self.name}-runs", [])

    def execute(
        self, runs: Sequence[Run], files: Mapping[str, bytes], stage: str = "Runs"
    ) -> list[Any]:
        """Each run's result or `Failure`. Failures are not stored, so they are tried again."""
        progress = self.progress or ignore_progress
        results = [self._stored_result(run) for run in runs]
        pending = [position for position, result in enumerate(results) if result is None]
        jobs = [runs[position].as_job(files) for position in pending]
        stored_count = len(runs) - len(pending)
        if stored_count:
            stage += f" ({stored_count} of {len(runs)} are stored already)"
        progress(stage, stored_count, len(runs))
        outcomes = run_jobs(jobs, self.workers, self.scheduler, lambda text: progress(text, 0, 1))
        with standard_streams(), closing(outcomes):
            for done, (job_position, result) in enumerate(outcomes, stored_count + 1):
                position = pending[job_position]
                results[position] = result
                if not isinstance(result, Failure):
                    self._store(runs[position], result)
                progress(stage, done, len(runs))
        return results

    def publish(self, table: pd.DataFrame) -> None:
        """Writes the table of all runs as CSV."""
        if self.out:
            with publishing(self.out, keep_earlier=True) as draft:
                write_csv(table, draft / f"{self.name}.csv")

    def _result_path(self, run: Run) -> Path | None:
        """Of a result without arrays. One with them is a zip file of the same stem."""
        if self.out is None:
            return None
        return self.out / f"{self.name}-runs" / f"{run.key()}.json"

    def _stored_result(self, run: Run) -> Any:
        """None if the run is not stored, or its file is damaged."""
        if not (path := self._result_path(run)):
            return None
        try:
            if path.exists():
                return json.loads(path.read_bytes())["result"]
            with zipfile.ZipFile(path.with_suffix(".zip")) as archive:
                return _with_arrays(archive.read("result.json"), archive.read("arrays"))["result"]
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error):
            return None

    def _store(self, run: Run, result: Any) -> None:
        if not (path := self._result_path(run)):
            return
        text, arrays = _as_json_and_arrays({"format_version": FORMAT_VERSION, "result": result})
        path = path.with_suffix(".zip") if _ARRAY in text else path
        try:
            with replacing(path) as draft:
                if _ARRAY in text:
                    with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
                        archive.writestr("result.json", text)
                        archive.writestr("arrays", arrays)
                else:
                    draft.write_text(text, "utf-8")
        except OSError as error:
            raise bad_input(path, "", failure_cause(path, error)) from None


def _as_json_and_arrays(value: Any) -> tuple[str, bytes]:
    """In the text, each array is its type, its shape, and where it starts among the bytes."""
    content = bytearray()

    def placeholder(array: np.ndarray) -> dict[str, Any]:
        start = len(content)
        content.extend(array.tobytes())
        return {_ARRAY: [array.dtype.str, array.shape, start]}

    return json.dumps(value, default=placeholder), bytes(content)


def _with_arrays(text: bytes, content: bytes) -> Any:
    def restored(keys: dict[str, Any]) -> Any:
        if _ARRAY not in keys:
            return keys
        dtype, shape, start = keys[_ARRAY]
        return np.frombuffer(content, dtype, int(np.prod(shape)), start).reshape(shape).copy()

    return json.loads(text, object_hook=restored)
