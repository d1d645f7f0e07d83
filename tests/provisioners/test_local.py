import asyncio
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import pytest
import redis

from ebb_scaler.provisioners import local
from ebb_scaler.provisioners.base import ProvisionError
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.settings import PoolSettings

OWNER = """
import pathlib, select, signal, sys, uvloop
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.settings import PoolSettings

async def main():
    signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
    pool = make_provisioner(PoolSettings(server_binary=sys.argv[1] or None), pathlib.Path())
    await pool.open()
    print((await pool.start(0)).endpoint.path, flush=True)
    # A handler runs only between Python's steps, so one long read could keep it waiting.
    while not select.select([sys.stdin], [], [], 0.05)[0]:
        pass

uvloop.run(main())
"""


@asynccontextmanager
async def opened(**settings):
    pool = make_provisioner(PoolSettings(**settings), Path())
    assert await pool.open() == []
    try:
        yield pool
    finally:
        await pool.close()


@contextmanager
def owner(binary=""):
    """A process that stands for ebbcache, in a process group of its own like a shell's job."""
    command = [sys.executable, "-c", OWNER, binary]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, process_group=0, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def pid_at(path):
    with redis.Redis(unix_socket_path=path) as client:
        return client.info("server")["process_id"]


def running(pid):
    if sys.platform == "linux":
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
        except (FileNotFoundError, ProcessLookupError):
            return False
    return subprocess.getoutput(f"ps -o stat= -p {pid}")[:1] not in ("", "Z")


def eventually(condition):
    deadline_s = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


@pytest.fixture
def silent_server(tmp_path):
    """A server that never finishes starting, and a way to learn its pid and folder."""
    script, note = tmp_path / "server", tmp_path / "note"
    script.write_text(f'#!/bin/sh\necho $$ "$PWD" >{note}.new\nmv {note}.new {note}\nexec sleep 60')
    script.chmod(0o700)

    def launched():
        eventually(note.exists)
        pid, folder = note.read_text().split()
        return int(pid), Path(folder)

    return str(script), launched


async def test_an_instance_is_a_private_bounded_cache():
    async with opened(instance_memory="8MB") as pool:
        first, second = await asyncio.gather(pool.start(0), pool.start(1))
        folder = Path(first.endpoint.path).parent
        assert folder.stat().st_mode & 0o777 == 0o700
        wanted = {
            "port": "0",
            "maxmemory": "8000000",
            "maxmemory-policy": "noeviction",
            "save": "",
            "appendonly": "no",
        }
        with redis.Redis(unix_socket_path=first.endpoint.path) as client:
            assert client.config_get(*wanted) == wanted
        pids = [pid_at(each.endpoint.path) for each in (first, second)]
        await pool.stop(second)
        assert [running(pid) for pid in pids] == [True, False]
        again = await pool.start(1)
        await pool.stop(second)
        assert running(pid_at(again.endpoint.path))
    assert not running(pids[0])
    assert not folder.exists()


async def test_a_deep_temporary_folder_does_not_overflow_the_socket_path(tmp_path, monkeypatch):
    deep = tmp_path / ("d" * 120)
    deep.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    async with opened() as pool:
        assert len((await pool.start(255)).endpoint.path) < 104


async def test_a_failed_start_quotes_the_server(tmp_path):
    script = tmp_path / "server"
    script.write_text(f'#!/bin/sh\nexec "{local.find_server(None)}" "$@" --no-such-option 1')
    script.chmod(0o700)
    async with opened(server_binary=str(script)) as pool:
        with pytest.raises(ProvisionError, match=r"(?s)status 1.*no-such-option"):
            await pool.start(0)


def test_a_missing_binary_is_named(tmp_path):
    with pytest.raises(ProvisionError, match=r"pool\.server_binary.*absent"):
        make_provisioner(PoolSettings(server_binary=str(tmp_path / "absent")), tmp_path)


async def test_a_start_that_hangs_is_given_up(silent_server, monkeypatch):
    monkeypatch.setattr(local, "START_TIMEOUT_S", 0.05)
    async with opened(server_binary=silent_server[0]) as pool:
        with pytest.raises(ProvisionError, match="no answer"):
            await pool.start(0)


async def test_a_cancelled_start_leaves_nothing(silent_server):
    binary, launched = silent_server
    async with opened(server_binary=binary) as pool:
        starting = asyncio.create_task(pool.start(0))
        pid, folder = await asyncio.to_thread(launched)
        starting.cancel()
        with pytest.raises(asyncio.CancelledError):
            await starting
        assert not running(pid)
        assert list(folder.iterdir()) == []


async def test_a_lost_watcher_is_replaced_and_guards_the_older_instances():
    async with opened() as pool:
        pid = pid_at((await pool.start(0)).endpoint.path)
        watcher = os.getpgid(pid)
        os.kill(watcher, signal.SIGKILL)
        eventually(lambda: not running(watcher))
        assert os.getpgid(pid_at((await pool.start(1)).endpoint.path)) == watcher
        assert running(pid)


@pytest.mark.parametrize("stopped", [False, True])
def test_no_instance_outlives_kill_9(stopped):
    with owner() as process:
        path = process.stdout.readline().strip()
        pid = pid_at(path)
        if stopped:
            os.kill(pid, signal.SIGSTOP)
        os.killpg(process.pid, signal.SIGKILL)
    eventually(lambda: not running(pid))
    assert not Path(path).parent.exists()


def test_no_instance_outlives_kill_9_during_its_start(silent_server):
    binary, launched = silent_server
    with owner(binary):
        pid, folder = launched()
    eventually(lambda: not running(pid))
    assert not folder.exists()


def test_ctrl_c_reaches_the_owner_alone():
    with owner() as process:
        path = process.stdout.readline().strip()
        os.killpg(process.pid, signal.SIGINT)
        assert process.stdout.readline() == "interrupted\n"
        assert os.getpgid(pid_at(path)) != process.pid
