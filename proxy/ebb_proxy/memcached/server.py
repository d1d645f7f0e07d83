"""What memcached clients share, and the commands that have no key."""

import os
import struct
import time

from ebb_proxy.memcached import terms
from ebb_proxy.memcached.client import MemcachedClient
from ebb_proxy.memcached.item import make_result
from ebb_proxy.memcached.operation import Operation
from ebb_proxy.memcached.storage.flush import Flusher
from ebb_proxy.memcached.storage.script import ttl_of
from ebb_proxy.memcached.storage.store import Store
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.server.clients import Clients
from ebb_proxy.server.users import DEFAULT_USER, Users
from ebb_scaler.backend.replies import BackendError, parse_info

# memcached's groups of statistics about things that we do not have.
_EMPTY_GROUPS = (b"items", b"slabs", b"sizes", b"conns")


class MemcachedServer:
    def __init__(self, fleet: Fleet, clients: Clients, users: Users) -> None:
        self.fleet = fleet
        self.clients = clients
        self.store = Store(fleet)
        self._flusher = Flusher(fleet, self.store)
        self._started_s = time.monotonic()
        self._flushes = 0
        self.use(users)

    def close(self) -> None:
        self._flusher.close()

    def use(self, users: Users) -> None:
        """Apply new users and limits. A new password ends no session."""
        self._users = users
        self.store.max_item_bytes = self.clients.limits.max_item_size
        self.store.short_tokens = not self.clients.limits.wide_cas
        for client in self.clients:
            if isinstance(client, MemcachedClient):
                if client.user is not None and not users.exists(client.user):
                    client.close()
                    client.leave()
                self.refresh(client)

    def refresh(self, client: MemcachedClient) -> None:
        if client.codec is None:
            return
        if client.user is None and self._users.open_to_all:
            client.user = DEFAULT_USER
        client.codec.stranger = client.user is None
        client.codec.has_users = not self._users.open_to_all
        client.codec.max_item_bytes = self.clients.limits.max_item_size
        client.codec.max_keys = self.clients.limits.max_arguments

    def handle(self, client: MemcachedClient, operation: Operation) -> None:
        if operation.verb == terms.LOGIN:
            client.user = self._users.check(operation.keys[0], operation.value)
            self.refresh(client)
            client.answer(_say(operation, terms.DENIED if client.user is None else terms.DONE))
        elif operation.verb == terms.FLUSH:
            client.run(self._flush(operation))
        elif operation.verb == terms.STATS:
            client.run(self._stats(operation))
        else:
            client.answer(operation.value)
            if operation.verb == terms.QUIT:
                client.close()

    async def _flush(self, operation: Operation) -> bytes:
        self._flushes += 1
        try:
            await self._flusher.flush(ttl_of(operation.exptime or 0))
        except BackendError as error:
            return operation.voice.failure(operation, str(error).removeprefix("ERR ").encode())
        return _say(operation, terms.DONE)

    async def _stats(self, operation: Operation) -> bytes:
        group = operation.keys[0] if operation.keys else b""
        if group == b"reset":
            self.store.hits = self.store.misses = self.store.sets = self._flushes = 0
            return _say(operation, terms.DONE)
        if group in _EMPTY_GROUPS:
            return operation.voice.stats(operation, {})
        if group == b"settings":
            return operation.voice.stats(operation, await self._settings())
        if group:
            return _say(operation, terms.NOT_FOUND)
        return operation.voice.stats(operation, await self._general())

    async def _settings(self) -> dict[str, object]:
        return {
            "maxbytes": (await self._pool_totals())["limit_maxbytes"],
            "maxconns": self.clients.limits.max_clients,
            "item_size_max": self.clients.limits.max_item_size,
            "evictions": "on",
            "cas_enabled": "yes",
            "flush_enabled": "yes",
        }

    async def _general(self) -> dict[str, object]:
        store, stats, times = self.store, self.fleet.stats, os.times()
        return {
            "pid": os.getpid(),
            "uptime": int(time.monotonic() - self._started_s),
            "time": int(time.time()),
            "version": terms.VERSION.decode(),
            "pointer_size": 8 * struct.calcsize("P"),
            "rusage_user": f"{times.user:.6f}",
            "rusage_system": f"{times.system:.6f}",
            "threads": 1,
            "max_connections": self.clients.limits.max_clients,
            "curr_connections": len(self.clients),
            "total_connections": stats.connections,
            "rejected_connections": stats.refused_connections,
            "cmd_get": store.hits + store.misses,
            "cmd_set": store.sets,
            "cmd_flush": self._flushes,
            "get_hits": store.hits,
            "get_misses": store.misses,
            **await self._pool_totals(),
        }

    async def _pool_totals(self) -> dict[str, int]:
        """Of the instances that answer. Redis clients' keys count too."""
        totals = {"curr_items": 0, "bytes": 0, "limit_maxbytes": 0}
        for backend in self.fleet.serving:
            keys, memory = await backend.call_many([(b"DBSIZE",), (b"INFO", b"memory")])
            if not isinstance(keys, BackendError) and not isinstance(memory, BackendError):
                totals["curr_items"] += keys
                totals["bytes"] += int(parse_info(memory).get("used_memory", 0))
                totals["limit_maxbytes"] += int(parse_info(memory).get("maxmemory", 0))
        totals["curr_items"] = max(totals["curr_items"] - await self.fleet.count_shared_keys(), 0)
        return totals


def _say(operation: Operation, status: int) -> bytes:
    return operation.voice.result(operation, make_result(status))
