"""The one reader for every time series that users bring, from CSV, xlsx, NEM12 or Green Button.

It has three stages: `sheet` finds the cells, `times` the interval of each row, and `quantities`
what each column measures.
"""

from dsoflex.timeseries.meter_file import MeterFile, read_meter
from dsoflex.timeseries.settings import MeterFormat
from dsoflex.timeseries.table import Table, read_table

__all__ = ["MeterFile", "MeterFormat", "Table", "read_meter", "read_table"]
