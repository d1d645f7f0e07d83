"""What a replay needs from a server besides its keys: its clock, and the memory that it bills."""

import json
import re
from dataclasses import dataclass
from typing import Any, Protocol

from ebb_policy.settings import Prices
from ebb_replay.live.connection import RedisConnection, RefusedError, ReplayError


@dataclass(frozen=True)
class Reading:
    """What was used since the replay began, with time as the trace counts it."""

    instances: int
    billed_bytes: float
    instance_seconds: float
    billed_byte_seconds: float
    ghost_byte_seconds: float = 0.0
    write_cost: float = 0.0
    """Only a server can tell which writes found their key."""


class Server(Protocol):
    kind: str
    prices: Prices
    follows_trace_time: bool

    def set_time(self, elapsed_s: float) -> None:
        """Tell the server how far into the trace the replay is, if it can be told."""

    def read(self, elapsed_s: float) -> Reading:
        """The first call is at 0."""


def identify(
    connection: RedisConnection, prices: Prices, memory_bytes: int | None, start_s: float
) -> Server:
    try:
        connection.call("EBB", "STATUS")
    except RefusedError as error:
        if "unknown command" not in str(error).lower():
            raise
        return PlainRedis(connection, prices, memory_bytes)
    if memory_bytes is not None:
        raise ReplayError(
            f"{connection.endpoint} is ebbcache, which reports its own memory. Leave out --memory"
        )
    return Ebbcache(connection, prices, start_s)


def count_keys(connection: RedisConnection) -> int:
    """0 if the server will not say."""
    try:
        keyspace = connection.call("INFO", "keyspace")
    except RefusedError:
        return 0
    return sum(map(int, re.findall(r":keys=(\d+)", keyspace)))


class PlainRedis:
    kind = "redis"
    follows_trace_time = False

    def __init__(
        self, connection: RedisConnection, prices: Prices, memory_bytes: int | None
    ) -> None:
        self.prices = prices
        self._connection = connection
        self._fixed_bytes = 0
        self._last_s = self._byte_seconds = 0.0
        if prices.billing == "instance":
            self._fixed_bytes = memory_bytes or self._info("maxmemory")
            if not self._fixed_bytes:
                raise ReplayError(
                    f"{connection.endpoint} has no maxmemory, so its rent is unknown. Set one, "
                    "give the size you pay for with --memory, or use --set prices.billing=usage"
                )
        elif memory_bytes is not None:
            raise ReplayError("--memory has no meaning under usage billing. Leave it out")

    def set_time(self, elapsed_s: float) -> None:
        """Redis has no clock to set."""

    def read(self, elapsed_s: float) -> Reading:
        billed_bytes = self._fixed_bytes or self._info("used_memory")
        self._byte_seconds += billed_bytes * (elapsed_s - self._last_s)
        self._last_s = elapsed_s
        return Reading(1, billed_bytes, elapsed_s, self._byte_seconds)

    def _info(self, name: str) -> int:
        for line in self._connection.call("INFO", "memory").splitlines():
            if line.startswith(f"{name}:"):
                return int(line.partition(":")[2])
        return 0


class Ebbcache:
    kind = "ebbcache"

    def __init__(self, connection: RedisConnection, prices: Prices, start_s: float) -> None:
        self._connection = connection
        status = self._status()
        self.prices = Prices.model_validate(status["prices"])
        for name in sorted(prices.model_fields_set):
            if (asked := getattr(prices, name)) != (own := getattr(self.prices, name)):
                raise ReplayError(
                    f"prices.{name} is {asked} here and {own} at {connection.endpoint}, whose "
                    "policy acts on its own prices. Change it there, or leave it out here"
                )
        self.follows_trace_time: bool = status["clock"] == "replay"
        # A clock that an earlier replay has set cannot go back, so we carry on from there.
        self._origin_s: float = status["now_s"] or start_s
        self.set_time(0)
        self._first = self._status()

    def set_time(self, elapsed_s: float) -> None:
        if self.follows_trace_time:
            self._connection.call("EBB", "CLOCK", repr(self._origin_s + elapsed_s))

    def read(self, elapsed_s: float) -> Reading:
        status, first = self._status(), self._first
        # On a wall clock the server saw less time pass than the trace did.
        server_s = status["now_s"] - first["now_s"]
        stretch = elapsed_s / server_s if server_s > 0 else 0.0
        instance_seconds = (status["instance_seconds"] - first["instance_seconds"]) * stretch
        # The ledger's rent, divided by its price, is the exact integral of bytes over time.
        byte_seconds = {
            name: (status["cost"][name] - first["cost"][name])
            * stretch
            / self.prices.per_byte_second
            for name in ("memory", "ghosts")
        }
        instances = status["instances"]
        if self.prices.billing == "instance":
            billed_bytes = len(instances) * status["instance_memory_bytes"]
            billed_byte_seconds = instance_seconds * status["instance_memory_bytes"]
        else:
            billed_bytes = sum(instance["used_bytes"] for instance in instances)
            billed_byte_seconds = byte_seconds["memory"] - byte_seconds["ghosts"]
        return Reading(
            len(instances),
            billed_bytes,
            instance_seconds,
            billed_byte_seconds,
            byte_seconds["ghosts"],
            status["cost"]["write"] - first["cost"]["write"],
        )

    def _status(self) -> Any:
        return json.loads(self._connection.call("EBB", "STATUS"))
