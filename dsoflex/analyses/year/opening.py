"""What `year` and `appraise` both start with: a case, a period, and workers to run tasks on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

from dsoflex.analyses.batch.executors import Failure
from dsoflex.analyses.batch.portable_case import CasePacker, PortableCase
from dsoflex.analyses.batch.runs import Batch, Run
from dsoflex.analyses.year.period import Period, as_date, for_period
from dsoflex.case.reading import CaseSource, case_data
from dsoflex.core.output_folder import check_folder
from dsoflex.study.inputs.setup import CaseInputs, read_inputs


@dataclass(frozen=True)
class PeriodAnalysis:
    """An analysis of many days, with its input read and checked."""

    inputs: CaseInputs
    """As they hold on all days of the period."""
    stated: CaseInputs
    """As the user gave them."""
    period: Period
    portable: PortableCase
    files: Mapping[str, bytes]
    batch: Batch

    @classmethod
    def open(
        cls,
        batch: Batch,
        written: Sequence[str],
        case: CaseSource,
        changes: Mapping[str, Any] | None,
        first: date | str | None,
        last: date | str | None,
        *,
        fully_grown: bool = False,
    ) -> Self:
        """Raises `InputError` for bad input, or if the batch's folder cannot take `written`.

        With `fully_grown`, the inputs are of the last stage, whichever one the case names.
        """
        if batch.out:
            check_folder(batch.out, written, all_earlier=True)
        dates = (as_date(first, "--from"), as_date(last, "--to"))
        data, origin, case_folder = case_data(case, changes)
        packer = CasePacker(origin, case_folder)
        _, portable = packer.pack(data)
        stated = read_inputs(case, {**(changes or {}), "stage": None} if fully_grown else changes)
        period = Period.of(stated, *dates)
        return cls(for_period(stated, period), stated, period, portable, packer.files, batch)

    @property
    def dates(self) -> list[str]:
        """The first and the last day, as `open_in_worker` takes them."""
        return [self.period.first.isoformat(), self.period.last.isoformat()]

    def results_of(self, runs: Sequence[Run], stage: str) -> list[Any]:
        """Has the workers do them. Unlike in a sweep, one that fails ends the analysis."""
        results = self.batch.execute(runs, self.files, stage)
        for result in results:
            if isinstance(result, Failure):
                raise RuntimeError(f"{self.inputs.origin}: {stage.lower()} failed: {result.cause}")
        return results


def open_in_worker(data: Mapping[str, Any], dates: Sequence[str]) -> tuple[CaseInputs, Period]:
    """The `inputs` and the `period` of the analysis that sent a task."""
    inputs = read_inputs(data)
    first, last = map(date.fromisoformat, dates)
    period = Period(first, last, inputs.case.horizon)
    return for_period(inputs, period), period
