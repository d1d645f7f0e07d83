"""Trace files, read as streams of chunks."""

from ebb_replay.traces.errors import TraceError
from ebb_replay.traces.options import ReadOptions
from ebb_replay.traces.reader import Trace, open_trace

__all__ = ["ReadOptions", "Trace", "TraceError", "open_trace"]
