"""Trace files, read as streams of chunks."""

from ebb_replay.traces.reader import Trace, open_trace
from ebb_replay.traces.source import TraceError

__all__ = ["Trace", "TraceError", "open_trace"]
