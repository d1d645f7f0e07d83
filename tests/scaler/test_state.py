import asyncio
import json
import re
import resource
import subprocess
import sys

import pytest

from ebb_scaler.backend.interface import UnsafeScript
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.state.checkpoints import Checkpoint, Checkpoints
from ebb_scaler.state.folder import DamagedState, StateError, StateFolder
from ebb_scaler.state.home import Home
from ebb_scaler.state.known_servers import MAX_FORMER, Identity, Known, KnownServers
from ebb_scaler.state.pool_file import PoolFile
from ebb_scaler.state.slot_map import SlotMap
from tests.servers import key_on, wait_until

KEYS = [f"k{number}" for number in range(200)]


def refusal(state_dir, *settings):
    command = [sys.executable, "-m", "ebbcache", "serve", "--set", f"state_dir={state_dir}"]
    for setting in (
        "listen.redis=127.0.0.1:0",
        "listen.http=null",
        "listen.memcached=null",
        *settings,
    ):
        command += ["--set", setting]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def static(*servers):
    return {"pool__provisioner": "static", "pool__addresses": [s.url for s in servers]}


async def test_a_layout_in_mid_move_survives_saving(tmp_path):
    file, again = PoolFile(StateFolder(tmp_path)), PoolFile(StateFolder(tmp_path))
    home = Home(((b"\xff*", True),), (UnsafeScript(3, "name", "why", b"\0\xfe"),))
    slot_map = SlotMap(assign_slots(range(3)), home=home, previous=Home(), guests=(7, 5))
    moving = slot_map.moved_to(assign_slots([0, 2], slot_map.owners))
    await file.save(moving, [(n, f"n{n}", Identity(f"run{n}", f"repl{n}", n)) for n in range(3)])
    again.load()
    assert (again.slot_map, again.known_servers) == (moving, file.known_servers)
    assert set(moving.sources.values()) == {1}
    await file.save(moving.settled())
    again.load()
    assert {n: each.name for n, each in again.known_servers.members.items()} == {0: "n0", 2: "n2"}
    assert again.known_servers.former == [Known("n1", Identity("run1", "repl1", 1))]
    assert json.loads((tmp_path / "pool.json").read_text())["format"] == 4


def test_a_move_to_a_lost_server_goes_back_to_its_source():
    before = SlotMap(assign_slots(range(2)))
    assert before.moved_to(assign_slots(range(3), before.owners)).without_moves_of({2}) == before


def test_former_servers_are_bounded():
    known_servers = KnownServers()
    for number in range(MAX_FORMER + 10):
        known_servers.put(0, "restarts", Identity(str(number)))
    assert len(known_servers.former) == MAX_FORMER


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[:-5],
        lambda text: text.replace("42", "43"),
        lambda _: "[]",
    ],
)
async def test_any_damage_is_noticed(tmp_path, damage):
    state = StateFolder(tmp_path)
    await state.save("pool", {"answer": 42})
    assert state.load("pool") == {"answer": 42}
    state.file("pool").write_text(damage(state.file("pool").read_text()))
    with pytest.raises(DamagedState, match=r"pool\.json is damaged"):
        state.load("pool")


def test_a_newer_format_is_refused_not_overwritten(tmp_path):
    (tmp_path / "ledger.json").write_text('{"format": 99}')
    assert "from a newer ebbcache" in refusal(tmp_path)
    assert (tmp_path / "ledger.json").read_text() == '{"format": 99}'


async def test_a_full_disk_leaves_the_old_file(tmp_path):
    state = StateFolder(tmp_path)
    await state.save("ledger", 1)
    (tmp_path / "ledger.new").symlink_to("/dev/full")
    with pytest.raises(StateError, match="No space left"):
        await state.save("ledger", 2)
    assert state.load("ledger") == 1


def test_serving_goes_on_when_state_cannot_be_written(start_proxy):
    proxy = start_proxy()
    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, (10, -1))
    assert "cannot be written" in wait_until(lambda: proxy.status()["state_failure"])
    assert proxy.client().set("a", 1)
    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    wait_until(lambda: not proxy.status()["state_failure"])


def test_a_second_ebbcache_is_told_who_has_the_state(start_proxy, tmp_path):
    proxy = start_proxy(state_dir=str(tmp_path))
    assert f"another ebbcache (process {proxy.process.pid})" in refusal(tmp_path)


def test_a_damaged_slot_map_stops_the_start_and_a_damaged_ledger_does_not(start_proxy, tmp_path):
    (tmp_path / "pool.json").write_text("{")
    (tmp_path / "ledger.json").write_text("{")
    proxy = start_proxy(state_dir=str(tmp_path))
    assert "ledger.json is damaged" in proxy.log
    assert (tmp_path / "ledger.damaged").read_text() == "{"
    proxy.stop()
    settings = ("pool.provisioner=static", f"pool.addresses=[unix://{tmp_path}/none]")
    assert "pool.json is damaged" in refusal(tmp_path, *settings)


def test_the_bill_and_what_was_learned_survive_a_kill(start_proxy, tmp_path):
    proxy = start_proxy(state_dir=str(tmp_path), clock="replay", prices__miss=1e-9)
    client, state = proxy.client(), StateFolder(tmp_path)
    for minute in range(30):
        client.execute_command("EBB", "CLOCK", 60 * minute)
        client.mget(KEYS)
        client.mset(dict.fromkeys(KEYS, "x" * 1000))
    before = proxy.status()
    wait_until(lambda: (state.load("ledger") or {}).get("paid", {}).get("elapsed_s") == 29 * 60)
    # An earlier checkpoint, from before anything was learned, can still be there.
    saved = wait_until(
        lambda: (policy := state.load("policy")) and policy["state"]["curves"] and policy
    )
    proxy.process.kill()
    proxy.process.wait()
    proxy.start()
    assert proxy.status()["cost"] == pytest.approx(before["cost"])
    assert proxy.status()["cost_before_restart"] == pytest.approx(before["cost"])
    assert before["cost"]["total"] > before["cost_before_restart"]["total"] == 0
    state.file("policy").unlink()
    proxy.stop()
    assert len(json.dumps(state.load("policy"))) > 0.5 * len(json.dumps(saved)) > 100


def test_addresses_changed_while_stopped_lose_no_key(start_server, start_proxy, tmp_path):
    first, second, third = start_server(), start_server(), start_server()
    proxy = start_proxy(state_dir=str(tmp_path), **static(first, second))
    proxy.client().mset({key: key for key in KEYS})
    proxy.stop()
    proxy = start_proxy(state_dir=str(tmp_path), **static(third, second, first))
    assert proxy.client().mget(KEYS) == [key.encode() for key in KEYS]
    wait_until(lambda: not proxy.status()["resizing"])
    assert third.client().dbsize() > 40


def test_a_server_that_lost_its_slots_never_serves_its_old_data(
    start_server, start_proxy, tmp_path
):
    first, second = start_server(), start_server()
    for servers, value in (((first, second), "old"), ((first,), "new")):
        proxy = start_proxy(state_dir=str(tmp_path), **static(*servers))
        proxy.client().mset(dict.fromkeys(KEYS, value))
        if value == "new":
            proxy.client().delete(*KEYS[:100])
        proxy.stop()
    held = second.client().dbsize()
    proxy = start_proxy(state_dir=str(tmp_path), **static(first, second))
    assert "pool.discard_keys_on" in wait_until(lambda: proxy.status()["last_failure"])
    assert proxy.client().mget(KEYS) == [None] * 100 + [b"new"] * 100
    assert second.client().dbsize() == held
    proxy.stop()
    word = {"pool__discard_keys_on": [f"127.0.0.1:{second.port}"]}
    proxy = start_proxy(state_dir=str(tmp_path), **static(first, second), **word)
    wait_until(lambda: not proxy.status()["resizing"])
    assert proxy.client().mget(KEYS) == [None] * 100 + [b"new"] * 100
    assert proxy.status()["losses"]["discarded"]["keys"] == held
    assert second.client().dbsize() > 0


def test_keys_on_the_wrong_server_are_reported(start_server, start_proxy):
    first, second = start_server(), start_server()
    proxy = start_proxy(**static(first, second))
    proxy.client().mset(dict.fromkeys(KEYS, 1))
    proxy.stop()
    first.client().set(key_on(1, 2, "stray"), 1)
    proxy.start()
    wait_until(lambda: "holds 1 keys whose slots belong" in proxy.log)


def test_a_large_checkpoint_is_taken_less_often(tmp_path):
    state, taken = StateFolder(tmp_path), []

    def checkpoint(name, size_bytes):
        def take():
            taken.append(name)
            return "x" * size_bytes

        return Checkpoint(name, take, print)

    async def rounds():
        both = Checkpoints(state, [checkpoint("small", 1), checkpoint("large", 300_000)])
        for number in range(20):
            await both.save(number)

    state.open()
    asyncio.run(rounds())
    state.close()
    assert (taken.count("small"), taken.count("large")) == (20, 2)


def sizes(proxy):
    status = wait_until(lambda: not (status := proxy.status())["resizing"] and status)
    return len(status["instances"]), status["pinned_instances"]


def test_a_restart_keeps_the_size_and_the_pin(start_proxy, tmp_path):
    proxy = start_proxy(state_dir=str(tmp_path), clock="replay")
    assert proxy.wire().call("EBB", "SCALE", 3) == b"+OK\r\n"
    proxy.process.kill()
    proxy.process.wait()
    proxy.start()
    proxy.wire().pipeline("EBB CLOCK 0", "EBB CLOCK 7200")
    assert sizes(proxy) == (3, 3)
    proxy.stop()
    proxy = start_proxy(state_dir=str(tmp_path), pool__max_instances=2)
    assert sizes(proxy) == (2, 2)
    assert proxy.wire().call("EBB", "SCALE", "auto") == b"+OK\r\n"
    proxy.stop()
    proxy.start()
    assert sizes(proxy) == (2, None)


def test_a_static_pool_starts_on_a_full_disk_unless_its_map_must_change(
    start_proxy, start_server, tmp_path
):
    first, second = start_server(), start_server()
    proxy = start_proxy(state_dir=str(tmp_path), **static(first, second))
    proxy.client().mset(dict.fromkeys(KEYS, 1))
    proxy.stop()

    def serve(*servers):
        """No file can grow, so the log goes to a pipe."""
        command = [sys.executable, "-m", "ebbcache", "serve", f"--set=state_dir={tmp_path}"]
        command += [f"--set=listen.redis=127.0.0.1:{proxy.port}", "--set=pool.provisioner=static"]
        command += ["--set=listen.http=null", "--set=listen.memcached=null"]
        command += [f"--set=pool.addresses={json.dumps([each.url for each in servers])}"]
        return subprocess.Popen(
            command,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, -1)),
        )

    with serve(first, second) as process:
        try:
            assert any("Ready" in line for line in process.stderr)
            assert proxy.client().mget(KEYS) == [b"1"] * len(KEYS)
            assert any("Serving on without saving" in line for line in process.stderr)
        finally:
            process.terminate()
    with serve(first) as process:
        try:
            assert any("pool.json cannot be written" in line for line in process.stderr)
            assert process.wait(30) == 1
        finally:
            process.kill()


def test_a_server_with_persistence_gets_a_warning(start_proxy, start_server):
    servers = [start_server(*each) for each in ((), ("--save", "60 1"), ("--appendonly", "yes"))]
    warned = re.findall(r":(\d+) has persistence on \((\w+)", start_proxy(**static(*servers)).log)
    assert set(warned) == {(str(servers[1].port), "save"), (str(servers[2].port), "appendonly")}
