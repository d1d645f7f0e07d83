"""The compose file on a real engine, less Grafana. `make test-docker` provides the engine."""

import http.client
import json
import os
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest
import redis

pytestmark = pytest.mark.timeout(1200)

ROOT = Path(__file__).parents[2]
POOL = [f"ebbcache-redis-{number}" for number in range(8)]
SPARE = POOL[7]
# Their names would pass a pattern that lacked an anchor.
FOREIGN = ["bystander", "ebbcache-redis-70", "my-ebbcache-redis-7"]
REPLAY = ["-f", "deploy/replay.yml"]


def run(*command):
    settings = {"EBB_REPLAY_DAYS": "2", "EBB_REPLAY_SPEED": "4000"}
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def compose(*arguments):
    return run("docker-compose", "-p", "stack", "-f", "docker-compose.yml", *arguments)


def inspect(name):
    return json.loads(run("docker", "inspect", name))[0]


def address_of(name):
    (network,) = inspect(name)["NetworkSettings"]["Networks"].values()
    return network["IPAddress"]


def running():
    return sorted(set(run("docker", "ps", "--format", "{{.Names}}").split()) & set(POOL))


def everything():
    listings = (["ps", "-aq"], ["network", "ls", "-q"], ["volume", "ls", "-q"])
    return [sorted(run("docker", *listing).split()) for listing in listings]


def eventually(condition, timeout_s=90):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, compose("logs", "--tail", "30", "ebbcache")
        time.sleep(0.3)


def healthy(service):
    return inspect(f"stack_{service}_1")["State"]["Health"]["Status"] == "healthy"


def up():
    compose("up", "-d", "ebbcache", "prometheus")
    eventually(lambda: healthy("ebbcache"))


def scale(cache, count):
    cache.execute_command("EBB", "SCALE", count)
    eventually(lambda: not json.loads(cache.execute_command("EBB", "STATUS"))["resizing"])
    eventually(lambda: running() == POOL[:count])


@pytest.fixture(scope="module")
def stack():
    if not os.environ.get("EBB_PRIVATE_ENGINE"):
        pytest.fail("These tests stop containers. Run them with `make test-docker`.")
    compose(*REPLAY, "down")
    if "EBB_IMAGE" not in os.environ:
        compose("build", "ebbcache")
    before = everything()
    try:
        up()
        yield before
    finally:
        compose(*REPLAY, "down")


@pytest.fixture
def cache(stack):
    with redis.Redis("127.0.0.1", 6380) as client:
        yield client


@pytest.fixture
def foreign(stack):
    sleeper = ["--network", "none", os.environ["EBB_RUNTIME_IMAGE"], "sleep", "600"]
    for name in FOREIGN:
        run("docker", "run", "-d", "--name", name, *sleeper)
    yield
    run("docker", "rm", "-f", *FOREIGN)


def test_spares_are_stopped_at_start_up(stack):
    eventually(lambda: running() == POOL[:1], timeout_s=20)


def test_ebbcache_is_not_root_and_has_no_socket(stack):
    assert run("docker", "exec", "stack_ebbcache_1", "id", "-u") == "10001"
    mounts = inspect("stack_ebbcache_1")["Mounts"]
    assert [mount["Destination"] for mount in mounts] == ["/etc/ebbcache.yaml"]


def test_keys_survive_resizes_and_a_restart(cache):
    values = {f"key:{number}": b"%d" % number for number in range(300)}
    scale(cache, 1)
    cache.mset(values)
    scale(cache, 4)
    scale(cache, 3)
    started = [inspect(name)["State"]["StartedAt"] for name in POOL[:3]]
    compose("restart", "ebbcache")
    eventually(lambda: healthy("ebbcache"))
    assert [inspect(name)["State"]["StartedAt"] for name in running()] == started
    assert cache.mget(values) == list(values.values())


def test_spares_are_stopped_after_another_up(cache):
    scale(cache, 2)
    started = inspect(SPARE)["State"]["StartedAt"]
    up()
    assert inspect(SPARE)["State"]["StartedAt"] != started
    eventually(lambda: running() == POOL[:2])


def test_a_needed_container_that_was_stopped_comes_back(cache):
    scale(cache, 2)
    run("docker", "stop", POOL[1])
    eventually(lambda: running() == POOL[:2])
    with redis.Redis(address_of(POOL[1])) as server:
        eventually(lambda: server.info("memory")["maxmemory"] == 555_000_000)


def test_the_filter_allows_three_calls_and_refuses_the_rest(foreign):
    host = address_of("stack_docker-filter_1")

    def status(method, path, body=None, headers=()):
        connection = http.client.HTTPConnection(host, 2375, timeout=30)
        connection.request(method, path, body, dict(headers))
        code = connection.getresponse().status
        connection.close()
        return code

    containers = "/v1.41/containers"
    own = f"{containers}/{SPARE}"
    assert status("GET", f"{own}/json") == 200
    assert status("POST", f"{own}/start") in (204, 304)
    assert status("POST", f"{own}/stop?t=2") in (204, 304)

    before = everything()
    create = json.dumps({"Image": os.environ["EBB_RUNTIME_IMAGE"], "Cmd": ["true"]})
    refused = [
        ("POST", f"{containers}/create", create, [("Content-Type", "application/json")]),
        ("POST", f"{containers}/create?name={SPARE}"),
        ("POST", f"{containers}/create?x={own}/start"),
        *(("POST", f"{containers}/{name}/stop") for name in FOREIGN),
        *(("GET", f"{containers}/{name}/json") for name in FOREIGN),
        ("POST", f"{containers}/{inspect('bystander')['Id']}/stop"),
        *(("POST", f"{own}/{verb}") for verb in ("exec", "kill", "update", "rename", "attach")),
        *(("GET", f"{own}/{noun}") for noun in ("logs", "export", "archive?path=/", "start")),
        *(("GET", path) for path in (f"{containers}/json", "/v1.41/info", "/version", "/_ping")),
        ("DELETE", own),
        ("POST", f"{own}/json"),
        ("POST", f"{own}/../bystander/stop"),
        ("POST", f"{own}/stop/../../bystander/stop"),
        ("POST", f"{own}%2F..%2Fbystander/stop"),
        ("POST", f"{own}/%2e%2e/bystander/stop"),
        ("POST", f"{own}//stop"),
        ("POST", f"{own}/stop%0a"),
        ("POST", f"{own}/stop?t=1&signal=HUP"),
        ("POST", f"/v1.23/containers/{SPARE}/start"),
        ("POST", f"/containers/{SPARE}/start"),
        ("POST", f"{own}/start", "{}"),
        ("POST", f"{own}/start", "0\r\n\r\n", [("Transfer-Encoding", "chunked")]),
        ("POST", f"{own}/start", None, [("Connection", "Upgrade"), ("Upgrade", "tcp")]),
    ]
    assert [(call, code) for call in refused if (code := status(*call)) != 403] == []
    assert everything() == before
    assert all(inspect(name)["State"]["Running"] for name in FOREIGN)


def test_a_replay_starts_and_stops_containers(stack):
    compose("down")
    compose(*REPLAY, "up", "-d", "replay", "prometheus")
    eventually(lambda: running() == POOL[:1])
    counts = [1]
    while (state := inspect("stack_replay_1")["State"])["Running"]:
        if (count := len(running())) != counts[-1]:
            counts.append(count)
        time.sleep(0.3)
    report = compose(*REPLAY, "logs", "replay")
    print("Containers running:", counts, report, sep="\n")
    assert state["ExitCode"] == 0, report
    assert max(counts) >= 3
    assert min(counts[counts.index(max(counts)) :]) < max(counts)

    eventually(lambda: healthy("prometheus"))
    query = "http://127.0.0.1:9090/api/v1/query?query=ebbcache_instances_running"
    with urllib.request.urlopen(query) as reply:
        assert json.load(reply)["data"]["result"]


def test_down_leaves_nothing_behind(stack):
    assert everything() != stack
    compose("down", "--remove-orphans")
    assert everything() == stack
