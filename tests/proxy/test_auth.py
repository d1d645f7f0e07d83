"""Passwords on both sides, and that none of them shows."""

import subprocess
import sys

import pytest
import redis

from ebb_proxy.commands.table import COMMANDS
from tests.servers import Proxy, wait_until
from tests.shared import Shared

OK = b"+OK\r\n"
USERS = [
    {"name": "app", "password": "hush-app"},
    {"name": "operator", "password": "hush-operator", "admin": True},
]


@pytest.fixture(scope="module")
def _guarded(tmp_path_factory):
    def build(start):
        return start(Proxy, clock="replay", auth={"password": "hush-default", "users": USERS})

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def guarded(_guarded, request):
    with _guarded.lend(request) as proxy:
        yield proxy
        assert "hush" not in proxy.log


def log_in(proxy, name):
    wire = proxy.wire()
    assert wire.call("AUTH", name, f"hush-{name}") == OK
    return wire


def test_only_the_handshake_works_before_auth(guarded):
    wire = guarded.wire()
    for name in COMMANDS.keys() - {b"auth", b"quit", b"reset"}:
        reply = wire.call(name, *["2"] * (abs(COMMANDS[name].arity) - 1))
        assert reply.startswith(b"-NOAUTH"), name
    assert wire.pipeline("RESET", "QUIT") == [b"+RESET\r\n", OK]


@pytest.mark.parametrize(
    "attempt", ["AUTH hush-app", "AUTH app hush", "AUTH nobody hush-app", "HELLO 3 AUTH app hush"]
)
def test_a_wrong_password_opens_nothing(guarded, attempt):
    refusal, read = guarded.wire().pipeline(attempt, "GET a")
    assert refusal.startswith(b"-WRONGPASS")
    assert read.startswith(b"-NOAUTH")


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("name", [None, "default", "app"])
def test_a_client_logs_in(guarded, name, protocol):
    client = guarded.client(username=name, password=f"hush-{name or 'default'}", protocol=protocol)
    assert client.set("a", "1")
    assert client.client_info()["user"] == (name or "default")


def test_hello_logs_in_as_the_first_command(guarded):
    hello, pong = guarded.wire().pipeline("HELLO 3 AUTH default hush-default", "PING")
    assert hello.startswith(b"%")
    assert b"proto\r\n:3\r\n" in hello
    assert pong == b"+PONG\r\n"


def test_reset_logs_out(guarded):
    assert log_in(guarded, "app").pipeline("RESET", "GET a")[1].startswith(b"-NOAUTH")


def test_long_arguments_need_a_login(guarded):
    wire = guarded.wire()
    wire.socket.sendall(b"*2\r\n$4\r\nAUTH\r\n$20000\r\n")
    assert wire.read().startswith(b"-ERR Protocol error")
    assert wire.read() == b""
    assert log_in(guarded, "app").call("SET", "a", "x" * 20_000) == OK


@pytest.mark.parametrize("line", ["EBB SCALE 1", "EBB SCALE AUTO", "EBB CLOCK 1700000000"])
def test_only_admins_run_the_pool(guarded, line):
    assert log_in(guarded, "app").pipeline(line)[0].startswith(b"-NOPERM")
    assert log_in(guarded, "app").pipeline("MULTI", line, "EXEC")[2].startswith(b"-EXECABORT")
    assert log_in(guarded, "operator").pipeline(line) == [OK]
    assert log_in(guarded, "default").pipeline(line) == [OK]


def test_only_admins_close_the_clients_of_other_users(guarded):
    other = log_in(guarded, "default")
    number = int(other.call("CLIENT", "ID")[1:])
    log_in(guarded, "app").call("CLIENT", "KILL", "ID", number)
    assert other.call("PING") == b"+PONG\r\n"
    assert log_in(guarded, "operator").call("CLIENT", "KILL", "ID", number) == b":1\r\n"
    assert other.read() == b""


def test_named_users_alone_leave_no_default_user(start_proxy):
    proxy = start_proxy(auth__users=USERS)
    with pytest.raises(redis.AuthenticationError):
        proxy.client(retry=None).ping()
    assert proxy.wire().call("AUTH", "default", "").startswith(b"-WRONGPASS")


def test_backends_with_passwords_and_users_show_no_secret(start_server, start_proxy):
    plain = start_server("--requirepass", "hush/1", "--masterauth", "hush-primary")
    user = ["--user", "ebb", "on", ">hush-3", "~*", "&*", "+@all"]
    named = start_server("--requirepass", "hush-2", *user)
    wrong = start_server("--requirepass", "hush-4")
    addresses = [
        f"redis://:hush%2F1@127.0.0.1:{plain.port}",
        f"redis://ebb:hush-3@127.0.0.1:{named.port}",
        f"redis://:hush-wrong@127.0.0.1:{wrong.port}",
    ]
    proxy = start_proxy(pool={"provisioner": "static", "addresses": addresses}, auth__users=USERS)
    wire = log_in(proxy, "app")
    writes = wire.pipeline(*(f"SET {number} v" for number in range(30)))
    assert plain.client(password="hush/1").dbsize() > 0
    assert named.client(password="hush-2").dbsize() > 0
    assert any(b"WRONGPASS" in reply for reply in writes)
    wait_until(lambda: "WRONGPASS" in proxy.log)

    answers = wire.pipeline(
        *("EBB STATUS", "CONFIG GET *", "INFO everything", "CLIENT LIST", "ACL LIST"),
        *("MULTI", "CONFIG GET *", "EXEC"),
    )
    assert b"requirepass" in answers[1]
    shown = [*writes, *answers, proxy.log, *map(proxy.http, ("/", "/status.json", "/metrics"))]
    assert "hush" not in str(shown)


@pytest.mark.parametrize(
    ("settings", "valid"),
    [
        (["auth.password=hush", "auth.users=[{name: app, password: hush}]"], True),
        (["pool.provisioner=static", "pool.addresses=['redis://u:hush@127.0.0.1:1']"], True),
        (["pool.provisioner=static", "pool.addresses=['redis://u:hush/@127.0.0.1:1']"], False),
        (["auth.password=hush", "auth.users=[{name: default, password: hush}]"], False),
        (["auth.users=[{name: app, pasword: hush}]"], False),
        (["auth.users=[app:hush]"], False),
        (["auth.users=[{name: app, password: hush"], False),
        (["auth=hush"], False),
    ],
)
def test_check_config_shows_no_secret(settings, valid):
    flags = [f"--set={setting}" for setting in settings]
    command = [sys.executable, "-m", "ebbcache", "check-config", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode == 0) == valid
    assert "hush" not in done.stdout + done.stderr
