"""Trace files, read as streams of chunks."""

from ebb_replay.traces.reader import open_trace
from ebb_replay.traces.source import TraceError

__all__ = ["TraceError", "open_trace"]
