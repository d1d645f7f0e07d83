"""Keeps the slot map still under commands that take several steps."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class SlotMapLock:
    """Many may rely on the slot map at once. A change waits for them, and newcomers wait for it."""

    def __init__(self) -> None:
        self._changing = asyncio.Lock()
        self._users = 0
        self._unused = asyncio.Event()
        self._unused.set()

    @asynccontextmanager
    async def steady(self) -> AsyncIterator[None]:
        async with self._changing:
            self._users += 1
            self._unused.clear()
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._unused.set()

    @asynccontextmanager
    async def change(self) -> AsyncIterator[None]:
        async with self._changing:
            await self._unused.wait()
            yield
