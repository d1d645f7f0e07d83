"""Answers `stats`. A figure that we cannot know is left out, which exporters allow for."""

import os
import struct
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from ebb_proxy.memcached import terms
from ebb_proxy.memcached.client import MemcachedClient
from ebb_proxy.memcached.item import make_result
from ebb_proxy.memcached.operation import Operation
from ebb_proxy.memcached.stats.cachedump import dump_items
from ebb_proxy.memcached.stats.tally import COUNTERS
from ebb_proxy.memcached.storage.store import Store
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.server.clients import Clients
from ebb_scaler.backend.replies import BackendError, parse_info

Evictions = Callable[[], Awaitable[int | None]]
"""How many keys the scaler has evicted, if it says."""

_NAME_BY_INFO_FIELD = {
    "used_memory": "bytes",
    "maxmemory": "limit_maxbytes",
    "evicted_keys": "evictions",
}
# There are no slabs, so every item counts as being in this class.
_ONLY_CLASS = 1


class Report:
    def __init__(self, fleet: Fleet, clients: Clients, store: Store, evictions: Evictions) -> None:
        self._fleet = fleet
        self._clients = clients
        self._store = store
        self._evictions = evictions
        self._started_s = time.monotonic()
        # The totals that are not ours to reset, as they stood at `stats reset`.
        self._at_reset: dict[str, int] = {}

    async def answer(self, client: MemcachedClient, operation: Operation) -> bytes:
        voice, store = operation.voice, self._store
        match b" ".join(operation.keys).split():
            case []:
                return voice.stats(operation, await self._general())
            case [b"settings", *_]:
                return voice.stats(operation, await self._settings(client))
            case [b"items", *_]:
                count = (await self._pool_totals()).get("curr_items")
                name = f"items:{_ONLY_CLASS}:number"
                return voice.stats(operation, {name: count} if count else {})
            case [b"sizes", *_]:
                return voice.stats(operation, {"sizes_status": "disabled"})
            case [b"slabs" | b"conns", *_]:
                return voice.stats(operation, {})
            case [b"cachedump", *_] if len(operation.keys) > 2:  # only text has it
                return await self._cachedump(operation)
            case [b"detail", b"dump", *_]:
                return voice.listing(operation, store.tally.prefix_lines())
            case [b"detail", b"on" | b"off" as switch, *_]:
                store.counts_prefixes = switch == b"on"
            case [b"reset", *_]:
                self._at_reset = await self._shared_totals(await self._pool_totals())
                store.settle_tally()
                store.tally.clear()
            case _:
                return voice.result(operation, make_result(terms.NOT_FOUND))
        return voice.result(operation, make_result(terms.DONE))

    async def _cachedump(self, operation: Operation) -> bytes:
        item_class, max_items = map(int, operation.keys[1:3])
        lines = b""
        try:
            if item_class == _ONLY_CLASS:
                lines = await dump_items(self._fleet, self._store, max_items)
        except BackendError as error:
            return operation.voice.failure(operation, str(error).removeprefix("ERR ").encode())
        return operation.voice.listing(operation, lines)

    async def _settings(self, client: MemcachedClient) -> dict[str, object]:
        limits, totals = self._clients.limits, await self._pool_totals()
        address = client.transport.get_extra_info("sockname") if client.transport else None
        tls = client.transport and client.transport.get_extra_info("ssl_object")
        has_users = client.codec is not None and client.codec.has_users
        return {
            **({"maxbytes": totals["limit_maxbytes"]} if "limit_maxbytes" in totals else {}),
            "maxconns": limits.max_clients,
            "tcpport": address[1] if isinstance(address, tuple) else 0,
            "udpport": 0,
            "domain_socket": address if isinstance(address, str) else "NULL",
            "item_size_max": limits.max_item_size,
            "evictions": "on",
            "num_threads": 1,
            "stat_key_prefix": ":",
            "detail_enabled": _yes_or_no(self._store.counts_prefixes),
            "cas_enabled": "yes",
            "binding_protocol": "auto-negotiate",
            "auth_enabled_sasl": _yes_or_no(has_users),
            "auth_enabled_ascii": _yes_or_no(has_users),
            "lru_crawler": "no",
            "flush_enabled": "yes",
            "dump_enabled": "yes",
            "ssl_enabled": _yes_or_no(tls),
        }

    async def _general(self) -> dict[str, object]:
        pool = await self._pool_totals()
        shared = await self._shared_totals(pool)
        for name, total in shared.items():
            if total < self._at_reset.get(name, 0):  # whoever counts it has restarted
                del self._at_reset[name]
        pool.pop("evictions", None)
        self._store.settle_tally()
        counts, times = self._store.tally.counts, os.times()
        return {
            "pid": os.getpid(),
            "uptime": int(time.monotonic() - self._started_s),
            "time": int(time.time()),
            "version": terms.VERSION.decode(),
            "pointer_size": 8 * struct.calcsize("P"),
            "rusage_user": f"{times.user:.6f}",
            "rusage_system": f"{times.system:.6f}",
            "threads": 1,
            "max_connections": self._clients.limits.max_clients,
            "curr_connections": len(self._clients),
            # A client too many is refused, so the port never stops accepting.
            "accepting_conns": 1,
            "listen_disabled_num": 0,
            "time_in_listen_disabled_us": 0,
            "cmd_get": counts["get_hits"] + counts["get_misses"],
            "cmd_touch": counts["touch_hits"] + counts["touch_misses"],
            **{name: counts[name] for name in COUNTERS},
            **{name: total - self._at_reset.get(name, 0) for name, total in shared.items()},
            **pool,
        }

    async def _shared_totals(self, pool: dict[str, int]) -> dict[str, int]:
        stats = self._fleet.stats
        totals = {
            "total_connections": stats.connections,
            "rejected_connections": stats.refused_connections,
        }
        if (evictions := await self._evictions()) is not None:
            totals["evictions"] = evictions + pool.get("evictions", 0)
        return totals

    async def _pool_totals(self) -> dict[str, int]:
        """Of the instances that say. Redis clients' keys count too."""
        return await self._fleet.count_keys(self._sum_instances)

    async def _sum_instances(self) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for backend in self._fleet.serving:
            questions = [(b"DBSIZE",), (b"INFO", b"memory"), (b"INFO", b"stats")]
            keys, *sections = await backend.call_many(questions)
            if isinstance(keys, int):
                totals["curr_items"] += keys
            info = parse_info(b"".join(each for each in sections if isinstance(each, bytes)))
            for field in _NAME_BY_INFO_FIELD.keys() & info.keys():
                totals[_NAME_BY_INFO_FIELD[field]] += int(info[field])
        if "curr_items" in totals:
            hidden = len(self._fleet.shared_key_ttls)
            totals["curr_items"] = max(totals["curr_items"] - hidden, 0)
        return dict(totals)


def _yes_or_no(truth: object) -> str:
    return "yes" if truth else "no"
