"""The download logs of a CRAN mirror. An object is a package's version for one system."""

from ebb_replay.traces.tables.columns import Schema
from ebb_replay.traces.tables.delimited import has_header, table_format

FORMAT = table_format(
    has_header("date", "time", "size", "r_os", "package", "version"),
    Schema({"key": ("package", "version", "r_os")}),
)
