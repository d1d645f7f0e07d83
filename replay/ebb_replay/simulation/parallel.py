"""Run many simulations of one trace on all cores.

The trace is parsed once into a private temporary file, which each worker streams. That bounds
memory and serves standard input too. Workers are spawned: forking a process that has Arrow's
threads is not safe.
"""

import multiprocessing
import os
import pickle
import signal
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from ebb_replay.chunk import Chunk
from ebb_replay.simulation.run import Result, SimulationError

# With fewer rows than this over all jobs, starting workers takes longer than the work.
MIN_PARALLEL_ROWS = 1_000_000


@dataclass(frozen=True)
class _Spool:
    path: Path
    rows: int

    @classmethod
    def write(cls, trace: Iterable[Chunk], path: Path) -> "_Spool":
        rows = 0
        with path.open("wb") as file:
            for chunk in trace:
                # A slice of an Arrow array would be pickled with all that it was cut from.
                pickle.dump(replace(chunk, keys=pa.concat_arrays([chunk.keys])), file, protocol=5)
                rows += len(chunk)
        return cls(path, rows)

    def __iter__(self) -> Iterator[Chunk]:
        with self.path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)


def map_on_cores(
    work: Callable[..., Result], trace: Iterable[Chunk], jobs: Sequence[Sequence[Any]]
) -> list[Result]:
    """`work(trace, *job)` for each job, in their order."""
    with tempfile.TemporaryDirectory(prefix="ebbcache-") as folder:
        spool = _Spool.write(trace, Path(folder, "trace"))
        workers = min(_cores(), len(jobs))
        if workers < 2 or spool.rows * len(jobs) < MIN_PARALLEL_ROWS:
            return [work(spool, *job) for job in jobs]
        # On Ctrl-C a worker ends at once and in silence, and the parent reports it.
        pool = ProcessPoolExecutor(
            workers,
            multiprocessing.get_context("spawn"),
            signal.signal,
            (signal.SIGINT, signal.SIG_DFL),
        )
        try:
            futures = [pool.submit(work, spool, *job) for job in jobs]
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise SimulationError(
                "A worker of the sweep ended abruptly. It may have run out of memory."
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
