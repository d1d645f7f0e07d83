"""An operator does things in a seeded order. No key may be lost, and none served stale."""

import json
import random
import shutil
import signal

import pytest

from tests.servers import wait_until

KEYS = [b"k%d" % number for number in range(200)]


class Operator:
    def __init__(self, servers, start_proxy, folder, draw):
        self.servers, self.draw, self.folder = servers, draw, folder
        self.clients = {server: server.client() for server in servers}
        self.listed, self.mode, self.discard = servers[:2], "auto", []
        self.hosts = dict.fromkeys(servers, "127.0.0.1")
        self.values, self.writes = {}, 0
        # What a server held when it was unlisted, which must stay there and never be served.
        self.left_behind = {}
        self._start_proxy = start_proxy
        self._configure()
        self.proxy = start_proxy("--config", folder / "config.json", state_dir=f"{folder}/state")

    def _address(self, server):
        return f"{self.hosts[server]}:{server.port}"

    def _configure(self, name="config.json"):
        pool = {"provisioner": "static"}
        pool["addresses"] = [f"redis://{self._address(each)}" for each in self.listed]
        if self.discard:
            pool["discard_keys_on"] = list(map(self._address, self.discard))
        (self.folder / name).write_text(json.dumps({"pool": pool, "scaler": {"mode": self.mode}}))

    def _held(self, server):
        return {k: v for k, v in zip(KEYS, self.clients[server].mget(KEYS), strict=True) if v}

    def _settle(self):
        wait_until(lambda: not self.proxy.status()["resizing"])

    def _stop(self):
        self.proxy.process.send_signal(self.draw.choice([signal.SIGTERM, signal.SIGKILL]))
        self.proxy.process.wait()

    def _start(self):
        self._configure()
        self.proxy.start()
        self._settle()

    def _reload(self):
        """Whether the new settings were taken."""
        self._configure()
        logged = len(self.proxy.log)
        self.proxy.process.send_signal(signal.SIGHUP)
        wait_until(lambda: any(end in self.proxy.log[logged:] for end in ("reloaded", "in force")))
        self._settle()
        return "reloaded" in self.proxy.log[logged:]

    def _list(self, servers, restart):
        before, self.listed = self.listed, servers
        if not restart:
            if not self._reload():
                assert self.mode == "observe"
                self.listed = before
            return
        self._stop()
        for server in set(before) - set(servers):
            self.left_behind[server] = held = self._held(server)
            self.values = {key: value for key, value in self.values.items() if key not in held}
        self._start()

    def _add(self, restart):
        spare = [each for each in self.servers if each not in self.listed]
        if not spare:
            self._remove(restart)
            return
        server = max(spare, key=lambda each: (bool(self.left_behind.get(each)), self.draw.random()))
        self._list([server, *self.listed], restart)
        if server in self.listed and self.left_behind.get(server):
            self.check()
            if self.mode == "observe":
                self.listed.remove(server)
            else:
                assert "pool.discard_keys_on" in self.proxy.status()["last_failure"]
                self.discard = [server]
                del self.left_behind[server]
                assert self._reload()
                self.discard = []
            assert self._reload()

    def _remove(self, restart):
        serving = {each["address"] for each in self.proxy.status()["instances"]}
        members = [each for each in self.listed if self._address(each) in serving]
        if len(members) == 1:
            if len(self.listed) < len(self.servers):
                self._add(restart)
            return
        leaver = self.draw.choice(members)
        self._list([each for each in self.listed if each is not leaver], restart)

    def add_by_reload(self):
        self._add(False)

    def add_by_restart(self):
        self._add(True)

    def remove_by_reload(self):
        self._remove(False)

    def remove_by_restart(self):
        self._remove(True)

    def restart(self):
        self._list(self.listed, True)

    def reorder(self):
        self._list(self.listed[::-1], self.draw.random() < 0.5)

    def respell(self):
        server = self.draw.choice(self.listed)
        self.hosts[server] = "localhost" if self.hosts[server] == "127.0.0.1" else "127.0.0.1"
        self.reorder()

    def change_mode(self):
        self.mode = self.draw.choice(["auto", "route"]) if self.mode == "observe" else "observe"
        self.restart()

    def lose_the_state(self):
        self._stop()
        shutil.rmtree(self.folder / "state")
        self.draw.shuffle(self.listed)
        self._start()

    def start_a_second_proxy(self):
        self.listed.reverse()
        self._configure("second.json")
        with pytest.raises(AssertionError, match="another ebbcache"):
            self._start_proxy("--config", self.folder / "second.json")

    def do(self, action):
        before = list(map(self._held, self.servers))
        getattr(self, action)()
        if self.mode == "observe":
            assert list(map(self._held, self.servers)) == before
        self.check()

    def work(self):
        client = self.proxy.client()
        self.writes += 1
        written = dict.fromkeys(self.draw.sample(KEYS, 100), b"%d" % self.writes)
        deleted = self.draw.sample(KEYS, 20)
        client.mset(written)
        client.delete(*deleted)
        self.values = {k: v for k, v in (self.values | written).items() if k not in deleted}

    def check(self):
        client = self.proxy.client()
        assert client.mget(KEYS) == [self.values.get(key) for key in KEYS]
        assert sorted(client.keys()) == sorted(self.values)
        for server, held in self.left_behind.items():
            assert not held or self._held(server) == held
        self.proxy.close_clients()


ACTIONS = [
    *["add_by_reload", "add_by_restart", "remove_by_reload", "remove_by_restart"] * 2,
    *["respell", "change_mode", "lose_the_state"] * 2,
    *["restart", "reorder"],
]


@pytest.mark.parametrize("seed", [1])
def test_no_action_loses_a_key_or_serves_a_stale_one(start_server, start_proxy, tmp_path, seed):
    draw = random.Random(seed)
    operator = Operator([start_server() for _ in range(4)], start_proxy, tmp_path, draw)
    actions = [*ACTIONS, "start_a_second_proxy"]
    draw.shuffle(actions)
    for action in actions:
        print(action, "in mode", operator.mode)
        operator.work()
        operator.do(action)
