"""The one reader for every time series that users bring."""

from dsoflex.study.meters.format import MeterFormat
from dsoflex.study.meters.meter import MeterFile, read_meter
from dsoflex.study.meters.table import Table, read_table

__all__ = ["MeterFile", "MeterFormat", "Table", "read_meter", "read_table"]
