"""Clients that keep a pool nearly full, and check what gives way.

They run beside a `Workload`, in a database of their own. Each `keep` key, list and large key has
one writer, who knows what it must hold.
"""

import random
import threading
import time
import traceback
from collections import Counter

import redis

from tests.servers import wait_until

MB = 10**6
INSTANCE_BYTES = 8 * MB
KEEP_CLASSES = [{"name": "kept", "pattern": "keep:*", "keep": True}]
DB = 10
# Most keys with a tag have the first.
TAGS = ["{hot}"] * 6 + ["{warm}"] * 2 + [""] * 8
PAGE_BYTES = 20_000


class Crowd:
    def __init__(self, port, seed):
        self.wrong = []
        self.done = Counter()
        self.goal_bytes = 0
        """How much the crowd holds that must stay."""
        self._port, self._seed = port, seed
        self._held = {}
        self._stopping = threading.Event()

    @property
    def held_bytes(self):
        return sum(size for size, _ in list(self._held.values()))

    def reach_goal(self):
        """Or until the pool refuses to take that much."""
        refused = self.done["refused"]
        wait_until(
            lambda: (
                abs(self.held_bytes - self.goal_bytes) < MB / 2
                or self.done["refused"] > refused + 20
                or self.wrong
            ),
            120,
        )

    def __enter__(self):
        self._threads = [self._start(work) for work in (self._hold, self._cache)]
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _start(self, work):
        def run():
            try:
                with redis.Redis(
                    "127.0.0.1", self._port, DB, socket_timeout=60, retry=None
                ) as client:
                    work(client, random.Random(f"{self._seed} {work.__name__}"))
            except Exception:
                self.wrong.append(traceback.format_exc())

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def _cache(self, client, draw):
        """Far more is read than fits, so every instance is always full."""
        while not self._stopping.wait(0.003):
            name = f"page:{draw.choice(TAGS)}{draw.randrange(10**5)}"
            value = name.encode().ljust(draw.choice([1, 5, 10]) * PAGE_BYTES, b".")
            if (found := client.get(name)) is None:
                self._attempt(client.set, name, value)
            elif not found.startswith(name.encode() + b"."):
                self.wrong.append(f"{name} has another key's value")
            self.done["pages"] += 1

    def _hold(self, client, draw):
        number = 0
        while not self._stopping.wait(0.002):
            number += 1
            names = list(self._held)
            if self.held_bytes > self.goal_bytes:
                name = draw.choice(names)
                self._check(client, name)
                client.delete(name)
                self._held.pop(name, None)
            elif names and draw.random() < 0.3:
                self._check(client, draw.choice(names))
            else:
                self._add(client, draw, number)
        for name in list(self._held):
            self._check(client, name)

    def _add(self, client, draw, number):
        kind, tag = draw.choice(["keep", "keep", "list"]), draw.choice(TAGS)
        size_bytes = draw.choice([2000, 20_000, 100_000, 100_000])
        has_large = any(size > MB for size, _ in self._held.values())
        if not has_large and self.goal_bytes > 4 * MB and draw.random() < 0.1:
            size_bytes, tag = draw.randrange(MB, INSTANCE_BYTES // 2, 1000), ""
        # One tag must fit on one instance, or the pool would be at its limit for that tag.
        tagged_bytes = sum(size for name, (size, _) in self._held.items() if tag and tag in name)
        name = f"{kind}:{tag if tagged_bytes < 3 * MB else ''}{number}"
        stored_bytes, block = 0, draw.randbytes(1000)
        while stored_bytes < size_bytes:
            count = min(100, (size_bytes - stored_bytes) // 1000)
            if kind == "list":
                stored = self._attempt(client.rpush, name, *[block] * count)
            elif size_bytes > MB:
                # From the end, so that the server allocates it once.
                offset = size_bytes - stored_bytes - 1000 * count
                stored = self._attempt(client.setrange, name, offset, block * count)
            else:
                stored = self._attempt(client.set, name, block * count)
            if not stored:
                break
            stored_bytes += 1000 * count
        if stored_bytes < size_bytes:
            client.delete(name)
            time.sleep(0.01)
        else:
            self._held[name] = size_bytes, block
            self.done["large" if size_bytes > MB else kind] += 1

    def _attempt(self, write, *arguments):
        try:
            return write(*arguments)
        except redis.OutOfMemoryError:
            self.done["refused"] += 1
            return False

    def _check(self, client, name):
        size_bytes, block = self._held[name]
        if name.startswith("list"):
            found = 1000 * client.llen(name), client.lindex(name, 0), client.lindex(name, -1)
        else:
            ends = client.getrange(name, 0, 999), client.getrange(name, -1000, -1)
            found = client.strlen(name), *ends
        self.done["checked"] += 1
        if found != (size_bytes, block, block):
            del self._held[name]
            self.wrong.append(f"{name} had {size_bytes} bytes, and has {found[0]}")
