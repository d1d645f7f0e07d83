"""Holds the live read-write gate, and puts it in the data path only while a class opts in."""

from collections.abc import Sequence

from ebb_policy.batch import AccessBatch
from ebb_policy.readwrite.gate import Gate
from ebb_policy.readwrite.gated import GatedCache
from ebb_policy.settings import KeyClass, Prices
from ebb_proxy.read_write.write_dropper import WriteDropper
from ebb_proxy.redis.state.server import ServerState
from ebb_scaler.context import Context


class ReadWrite:
    def __init__(self, context: Context, server: ServerState) -> None:
        setup = context.setup
        self._observing = context.observing
        self._router = server.fleet.router
        self._gate = Gate(setup.prices, setup.classes, setup.policy.max_read_write_keys)
        self._gated = GatedCache(self._gate, context.cache)
        self._dropper = WriteDropper(
            self._gated, self._router, server.fleet.recorder, lambda: bool(server.watches.active)
        )

    def use(self, prices: Prices, classes: Sequence[KeyClass]) -> None:
        self._gate.reprice(prices, classes)
        on = self._gate.active and not self._observing
        self._router.take_write = self._dropper.take if on else None

    def hear(self, batch: AccessBatch) -> None:
        if self._router.take_write is not None:
            self._gated.hear(batch)

    @property
    def faults(self) -> int:
        return self._dropper.faults

    def status(self) -> dict[str, int]:
        return {"dropped_writes": self._dropper.dropped, "keys": len(self._gate)}
