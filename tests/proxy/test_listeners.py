"""Where ebbcache listens. Addresses beyond loopback are only checked, never bound."""

import asyncio
import socket
import stat
import tempfile
from pathlib import Path

import pytest
import redis
from typer.testing import CliRunner

from ebb_policy.errors import UserError
from ebb_proxy.server.listeners import listen
from ebbcache.main import app


@pytest.fixture
def path():
    # pytest's own folders can be longer than a socket's path may be.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "ebb.sock"


@pytest.mark.parametrize(
    ("settings", "mode"), [({}, 0o600), ({"listen__unix_access": "group"}, 0o660)]
)
def test_a_unix_socket_replaces_a_stale_one_and_is_removed(path, start_proxy, settings, mode):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))
    proxy = start_proxy(listen__redis=f"unix:{path}", **settings)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    with redis.Redis(unix_socket_path=str(path)) as client:
        assert client.incr("a") == 1
        assert client.info()["connected_clients"] == len(client.client_list()) == 1
    proxy.stop()
    assert not path.exists()


async def test_a_unix_socket_in_use_is_left_alone(path):
    first = await listen("listen.redis", str(path), asyncio.Protocol)
    inode = path.stat().st_ino
    with pytest.raises(UserError, match=r"already in use\. Change listen\.http"):
        await listen("listen.http", str(path), asyncio.Protocol)
    assert path.stat().st_ino == inode
    first.close()


async def test_a_file_that_is_no_socket_is_left_alone(path):
    path.write_text("precious")
    with pytest.raises(UserError, match="not a socket"):
        await listen("listen.redis", str(path), asyncio.Protocol)
    assert path.read_text() == "precious"


async def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(UserError, match=f"{address}: it is already in use"):
            await listen("listen.redis", address, asyncio.Protocol)


def test_ipv6_on_both_sides(start_server, start_proxy):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    server = start_server("--bind", "127.0.0.1", "::1")
    pool = {"provisioner": "static", "addresses": [f"redis://[::1]:{server.port}"]}
    proxy = start_proxy(listen__redis="[::1]:0", pool=pool)
    with redis.Redis("::1", proxy.port) as client:
        assert client.set("a", "1")
    assert server.client().get("a") == b"1"


def check_config(*settings):
    return CliRunner().invoke(app, ["check-config", *(f"--set={each}" for each in settings)])


@pytest.mark.parametrize("port", ["redis", "memcached"])
@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "cache.invalid", "0"])
def test_beyond_loopback_needs_a_password_or_consent(port, host):
    address = f"listen.{port}='{host}:6380'"
    refused = check_config(address)
    assert refused.exit_code != 0
    assert "auth.allow_remote_without_password" in f"{refused.exception} {refused.output}"
    assert check_config(address, "auth.allow_remote_without_password=true").exit_code == 0
    assert check_config(address, "auth.password=hush").exit_code == 0


@pytest.mark.parametrize("address", ["127.0.0.2:1", "[::1]:1", "localhost:1", "unix:/run/e.sock"])
def test_a_local_address_needs_no_password(address):
    assert check_config(f"listen.redis='{address}'").exit_code == 0
