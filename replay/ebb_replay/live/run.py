"""Drive a trace through a live cache, and price what happened."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import Op
from ebb_policy.settings import Prices
from ebb_policy.units import GB, HOUR_S, format_bytes
from ebb_replay.chunk import Chunk
from ebb_replay.live.cache_aside import CacheAside, Connection
from ebb_replay.live.connection import MAX_VALUE_BYTES, Endpoint, RedisConnection, ReplayError
from ebb_replay.live.memcached import MemcachedConnection
from ebb_replay.live.servers import Reading, Server, count_keys, identify
from ebb_replay.scaled import Scaled

SAMPLES = 480

_PACE_S = 0.05  # the most wall time whose requests are sent as one burst
_MAX_STEP_ROWS = 4096

_Row = tuple[float, int, bytes, int, float]


@dataclass(frozen=True)
class Options:
    speed: float | None = None
    """Seconds of trace per second. None is as fast as possible."""
    size_scale: float = 1.0
    clock_step_s: float = 10.0
    prices: Prices = field(default_factory=Prices)
    """For plain Redis. ebbcache has its own, and any that is set here must agree."""
    memory_bytes: int | None = None
    """For plain Redis, the memory paid for. None takes its maxmemory."""
    memcached: Endpoint | None = None
    """Send the keys to this port of the same ebbcache, with the Redis port's login and TLS."""

    def __post_init__(self) -> None:
        for name, value in (
            ("speed", self.speed),
            ("size scale", self.size_scale),
            ("clock step", self.clock_step_s),
            ("memory", self.memory_bytes),
        ):
            if value is not None and not 0 < value < math.inf:
                raise ReplayError(f"the {name} must be a number above 0, not {value}")


@dataclass(frozen=True)
class Sample:
    elapsed_s: float
    instances: int
    billed_bytes: float
    requests: int
    misses: int


@dataclass(frozen=True)
class Progress:
    sample: Sample
    """Its counts are current, and its pool is as last read."""
    total_requests: int
    warnings: list[str]
    """Why the result may mislead, as far as that is known at the start."""


@dataclass(frozen=True)
class Outcome:
    server: str
    follows_trace_time: bool
    prices: Prices
    size_scale: float
    trace_s: float
    wall_s: float
    requests: int
    """Reads. Only they hit or miss."""
    writes: int
    deletes: int
    hits: int
    misses: int
    missed_bytes: int
    refused_fills: int
    instance_hours: float
    gb_hours: float
    miss_cost: float
    write_cost: float
    memory_cost: float
    """Includes `ghost_cost`."""
    ghost_cost: float
    total_cost: float
    pool: list[Sample]
    warnings: list[str]


def replay(
    trace: Iterable[Chunk],
    endpoint: Endpoint,
    options: Options,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    through: Connection | None = None,
) -> Outcome:
    """With `through`, the keys go there, and `endpoint` only keeps the clock and the bill."""
    trace = Scaled(trace, options.size_scale)
    total_requests, start_s, span_s = _survey(trace)
    with ExitStack() as connections:
        control = connections.enter_context(closing(RedisConnection(endpoint)))
        server = identify(control, options.prices, options.memory_bytes, start_s)
        connection: RedisConnection | MemcachedConnection = control
        if (to := options.memcached) is not None:
            if server.kind != "ebbcache":
                raise ReplayError(f"{endpoint} is plain Redis. Leave out --memcached")
            tls = endpoint.tls and not to.path
            to = replace(to, tls=tls, username=endpoint.username, password=endpoint.password)
            connection = connections.enter_context(closing(MemcachedConnection(to)))
        client = CacheAside(through or connection, ttl_stretch=1 / min(options.speed or 1, 1))
        keys_before = count_keys(control)
        warnings = list(_warnings(server, keys_before, options.speed or math.inf))
        began_s = time.monotonic()
        reading = server.read(0)
        pool = [_sample(0, reading, client)]
        for elapsed_s, rows in _steps(trace, start_s, _step_s(options, server, span_s)):
            early_s = began_s + elapsed_s / (options.speed or math.inf) - time.monotonic()
            if early_s > 0:
                time.sleep(early_s)
            server.set_time(elapsed_s)
            _send(client, rows)
            if elapsed_s > pool[-1].elapsed_s + span_s / SAMPLES:
                reading = server.read(elapsed_s)
                pool.append(_sample(elapsed_s, reading, client))
            on_progress(Progress(_sample(elapsed_s, reading, client), total_requests, warnings))
        server.set_time(span_s)
        reading = server.read(span_s)
        pool.append(_sample(span_s, reading, client))

    prices, wall_s = server.prices, time.monotonic() - began_s
    miss_cost = client.misses * prices.miss + client.missed_bytes / GB * prices.miss_per_gb
    ghost_cost = reading.ghost_byte_seconds * prices.per_byte_second
    memory_cost = reading.billed_byte_seconds * prices.per_byte_second + ghost_cost
    return Outcome(
        server=server.kind,
        follows_trace_time=server.follows_trace_time,
        prices=prices,
        size_scale=options.size_scale,
        trace_s=span_s,
        wall_s=wall_s,
        requests=client.hits + client.misses,
        writes=client.writes,
        deletes=client.deletes,
        hits=client.hits,
        misses=client.misses,
        missed_bytes=client.missed_bytes,
        refused_fills=connection.refused_fills,
        instance_hours=reading.instance_seconds / HOUR_S,
        gb_hours=reading.billed_byte_seconds / GB / HOUR_S,
        miss_cost=miss_cost,
        write_cost=reading.write_cost,
        memory_cost=memory_cost,
        ghost_cost=ghost_cost,
        total_cost=miss_cost + reading.write_cost + memory_cost,
        pool=pool,
        warnings=list(_warnings(server, keys_before, span_s / wall_s if wall_s else math.inf)),
    )


def _warnings(server: Server, keys_before: int, speed: float) -> Iterator[str]:
    if server.kind == "ebbcache" and not server.follows_trace_time and not 0.9 < speed < 1.1:
        yield (
            "The server runs on the wall clock, so its policy does not see the trace's timing. "
            "Put `clock: replay` in its settings, which under Compose are the file that "
            "EBB_CONFIG names. Or replay with --speed 1."
        )
    if keys_before:
        yield (
            f"The cache was not empty at the start (keys: {keys_before:,}), so it may cost less "
            "than a simulation says."
        )


def _send(client: CacheAside, rows: list[_Row]) -> None:
    for at_s, op, key, size_bytes, ttl_s in rows:
        client.now_s = at_s
        if op == Op.READ:
            client.request(key, size_bytes, ttl_s)
        elif op == Op.WRITE:
            client.write(key, size_bytes, ttl_s)
        else:
            client.delete(key)
    client.drain()


def _sample(elapsed_s: float, reading: Reading, client: CacheAside) -> Sample:
    requests = client.hits + client.misses
    return Sample(elapsed_s, reading.instances, reading.billed_bytes, requests, client.misses)


def _survey(trace: Iterable[Chunk]) -> tuple[int, float, float]:
    """The reads, start and span. This pass finds a bad row before anything is sent."""
    requests, start_s, end_s = 0, math.inf, 0.0
    for chunk in filter(len, trace):
        requests += int((chunk.op_column() == Op.READ).sum())
        start_s, end_s = min(start_s, float(chunk.at_s[0])), float(chunk.at_s[-1])
        if (largest_bytes := int(chunk.size_bytes.max())) > MAX_VALUE_BYTES:
            raise ReplayError(
                f"the trace has an object of {format_bytes(largest_bytes)}, and Redis stores at "
                f"most {format_bytes(MAX_VALUE_BYTES)}. Use a smaller --size-scale"
            )
    if not requests:
        raise ReplayError("the trace holds no reads")
    return requests, start_s, end_s - start_s


def _step_s(options: Options, server: Server, span_s: float) -> float:
    """Each step ends a pipeline, so steps are as long as sampling, the clock and pacing allow."""
    return min(
        span_s / SAMPLES or math.inf,
        options.clock_step_s if server.follows_trace_time else math.inf,
        options.speed * _PACE_S if options.speed else math.inf,
    )


def _steps(
    trace: Iterable[Chunk], start_s: float, step_s: float
) -> Iterator[tuple[float, list[_Row]]]:
    """Yield runs of requests that span less than `step_s`, each with the time of its first."""
    for chunk in trace:
        elapsed_s: NDArray[np.float64] = chunk.at_s - start_s
        columns = (elapsed_s, chunk.op_column(), chunk.keys, chunk.size_bytes, chunk.ttl_column())
        rows: list[_Row] = list(zip(*(column.tolist() for column in columns), strict=True))
        first = 0
        while first < len(rows):
            end = int(elapsed_s.searchsorted(elapsed_s[first] + step_s))
            end = min(max(end, first + 1), first + _MAX_STEP_ROWS)
            yield float(elapsed_s[first]), rows[first:end]
            first = end
