"""Pools to resize and to break, and the walk through sizes that the model tests take."""

import contextlib
import json
import os
import signal
import time

from tests.faults.workload import Workload
from tests.servers import free_port, wait_until

SIZES = [4, 2, 5, 1]
TIMEOUT_S = 0.5


@contextlib.contextmanager
def signals_to(client):
    """For an instance that the test started. A pidfd cannot reach a later owner of the ID."""
    descriptor = os.pidfd_open(client.info("server")["process_id"])

    def send(number):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(descriptor, number)

    try:
        yield send
    finally:
        send(signal.SIGCONT)
        os.close(descriptor)


@contextlib.contextmanager
def frozen(client):
    with signals_to(client) as send:
        send(signal.SIGSTOP)
        yield


class _Pool:
    def settle(self):
        def settled():
            status = self.proxy.status()
            up = [instance["up"] for instance in status["instances"]]
            return not status["resizing"] and up == [True] * self.count

        wait_until(settled, 60)

    def resize(self, count, draw):
        self.begin_resize(count, draw)
        self.settle()

    def _reach_mid_move(self, count, draw):
        moved = self.proxy.status()["proxy"]["moved_keys"]
        self.begin_resize(count, draw)

        def moving():
            status = self.proxy.status()
            return status["proxy"]["moved_keys"] > moved or not status["resizing"]

        wait_until(moving)

    def freeze_instance(self, count, draw):
        with signals_to(self._victim(draw)) as send:
            self._reach_mid_move(count, draw)
            send(signal.SIGSTOP)
            # Sometimes for long enough to be given up, sometimes not.
            time.sleep(TIMEOUT_S * draw.choice([0.5, 1.5, 3]))
        self.settle()

    def kill_instance(self, count, draw):
        with signals_to(self._victim(draw)) as send:
            self._reach_mid_move(count, draw)
            send(signal.SIGKILL)
        self._revive()
        self.settle()


class ManagedPool(_Pool):
    """Instances that ebbcache starts, and replaces."""

    def __init__(self, start_proxy, **settings):
        self.count = 1
        self.proxy = start_proxy(pool__max_instances=5, pool__replace_after=0.5, **settings)

    def begin_resize(self, count, draw):
        self.count = count
        assert self.proxy.wire().call("EBB", "SCALE", count) == b"+OK\r\n"

    def _victim(self, draw):
        return self.proxy.instance(draw.randrange(self.count))

    def _revive(self):
        """ebbcache does."""


class ListedPool(_Pool):
    """A static pool whose addresses change by SIGHUP."""

    def __init__(self, start_proxy, servers, folder, **settings):
        self._config = folder / "config.json"
        self._given_up = []
        self._list(servers)
        listen = f"127.0.0.1:{free_port()}"
        self.proxy = start_proxy("--config", self._config, listen__redis=listen, **settings)

    def _list(self, servers):
        self._listed, self.count = servers, len(servers)
        pool = {"provisioner": "static", "addresses": [server.url for server in servers]}
        pool["discard_keys_on"] = [f"127.0.0.1:{server.port}" for server in self._given_up]
        self._config.write_text(json.dumps({"pool": pool}))

    def use(self, servers):
        self._list(servers)
        reloads = self.proxy.log.count("Settings reloaded")
        self.proxy.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.proxy.log.count("Settings reloaded") > reloads)


class StaticPool(ListedPool):
    """Five servers that outlive ebbcache. Each resize lists a new choice of them."""

    def __init__(self, start_proxy, start_server, folder, **settings):
        self._servers = [start_server() for _ in range(5)]
        super().__init__(start_proxy, self._servers[:1], folder, **settings)

    def begin_resize(self, count, draw):
        self.use(draw.sample(self._servers, count))

    def kill_proxy(self, count, draw, list_all=False):
        """Servers that were leaving take their keys with them, unless they are listed again."""
        self._reach_mid_move(count, draw)
        self.proxy.process.kill()
        self.proxy.process.wait()
        if list_all:
            self._list(self._servers)
        else:
            # Or the start would stop, and a later resize that lists them be refused.
            self._given_up = [each for each in self._servers if each not in self._listed]
            self._list(self._listed)
        self.proxy.start()
        self.settle()

    def _victim(self, draw):
        self._last_victim = draw.choice(self._listed)
        return self._last_victim.client()

    def _revive(self):
        self._last_victim.stop()
        self._last_victim.start()


def walk(pool, draw, resizes, operations_each, **allowed):
    """Go through SIZES under load. Each of `resizes` is one of the pool's ways to change size."""
    with Workload([("127.0.0.1", pool.proxy.port)], draw.random(), **allowed) as workload:
        workload.advance(operations_each)
        for number, resize in enumerate(resizes):
            process = pool.proxy.process
            resize(SIZES[number % len(SIZES)], draw)
            if pool.proxy.process is not process:
                workload.load_script()
            workload.advance(operations_each)
            pool.proxy.close_clients()
        workload.check_every_kind()
    assert not workload.wrong, "\n".join(workload.wrong)
    return workload
