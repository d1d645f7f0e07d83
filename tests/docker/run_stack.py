"""The compose file on a real engine, less Grafana. `make test-docker` provides the engine.

It runs from a copy such as another user would clone under umask 027, behind a proxy that is down.
"""

import http.client
import json
import os
import shutil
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


def run(*command, **settings):
    settings |= {"EBB_REPLAY_DAYS": "2", "EBB_REPLAY_SPEED": "4000"}
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def compose(*arguments, **settings):
    return run("docker-compose", "-p", "stack", "-f", "docker-compose.yml", *arguments, **settings)


def container(service):
    """Compose 1 and 2 name containers differently, and label them alike."""
    return run("docker", "ps", "-aq", "--filter", f"label=com.docker.compose.service={service}")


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
    return inspect(container(service))["State"]["Health"]["Status"] == "healthy"


def up():
    compose("up", "-d", "ebbcache", "prometheus")
    eventually(lambda: healthy("ebbcache"))


def down():
    compose(*REPLAY, "down", "--volumes")
    compose("down", "--volumes")


def scale(cache, count):
    cache.execute_command("EBB", "SCALE", count)
    eventually(lambda: not json.loads(cache.execute_command("EBB", "STATUS"))["resizing"])
    eventually(lambda: running() == POOL[:count])


def query(expression):
    eventually(lambda: healthy("prometheus"))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:9090/api/v1/query?query={expression}") as reply:
        return json.load(reply)["data"]["result"]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder, client = tmp_path_factory.mktemp("clone"), tmp_path_factory.mktemp("client")
    for name in run("git", "-C", ROOT, "ls-files", "-co", "--exclude-standard").splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    run("chmod", "-R", "g-w,o=", folder)
    run("chown", "-R", "1234:1234", folder)
    proxies = {"httpProxy": "http://127.0.0.1:9", "noProxy": "localhost,127.0.0.1"}
    (client / "config.json").write_text(json.dumps({"proxies": {"default": proxies}}))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("DOCKER_CONFIG", str(client))
        yield


@pytest.fixture(scope="module")
def stack(clone):
    if not os.environ.get("EBB_PRIVATE_ENGINE"):
        pytest.fail("These tests stop containers. Run them with `make test-docker`.")
    down()
    compose("build", "docker-filter", "prometheus")
    if "EBB_IMAGE" not in os.environ:
        compose("build", "ebbcache")
    before = everything()
    try:
        up()
        yield before
    finally:
        down()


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
    assert run("docker", "exec", container("ebbcache"), "id", "-u") == "10001"
    mounts = inspect(container("ebbcache"))["Mounts"]
    assert {mount["Destination"] for mount in mounts} == {"/etc/ebbcache.yaml", "/var/lib/ebbcache"}


def test_the_clients_proxy_reaches_containers_but_not_their_health_checks(stack):
    assert "http_proxy=http://127.0.0.1:9" in inspect(SPARE)["Config"]["Env"]
    eventually(lambda: healthy("docker-filter") and healthy("prometheus"))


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
    host = address_of(container("docker-filter"))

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


def test_the_cost_history_outlives_the_containers(stack):
    def spent():
        with redis.Redis("127.0.0.1", 6380) as cache:
            return json.loads(cache.execute_command("EBB", "STATUS"))["cost"]["total"]

    eventually(lambda: query("ebbcache_instances_running"))
    first = query("ebbcache_instances_running[1h]")[0]["values"][0]
    before = spent()
    compose("down")
    up()
    assert spent() > before > 0
    assert query("ebbcache_instances_running[1h]")[0]["values"][0] == first
    with redis.Redis("127.0.0.1", 6380) as cache:
        assert cache.set("after", "down")


def test_settings_come_from_ebb_config(stack, tmp_path):
    (tmp_path / "mine.yaml").write_text("limits: {max_clients: 77}")
    (tmp_path / "mine.yaml").chmod(0o644)
    compose("up", "-d", "ebbcache", EBB_CONFIG=str(tmp_path / "mine.yaml"))
    eventually(lambda: healthy("ebbcache"))
    with redis.Redis("127.0.0.1", 6380) as cache:
        assert cache.info()["maxclients"] == 77


def test_a_mistyped_ebb_config_is_refused_and_not_made_a_folder(stack, tmp_path):
    with pytest.raises(AssertionError, match="does not exist"):
        compose("up", "-d", "ebbcache", EBB_CONFIG=str(tmp_path / "mien.yaml"))
    assert not (tmp_path / "mien.yaml").exists()


def test_a_wrong_socket_fails_the_filters_check_and_is_named(stack, tmp_path):
    compose("down")
    compose("up", "-d", "docker-filter", EBB_DOCKER_SOCKET=str(tmp_path / "absent.sock"))
    eventually(
        lambda: inspect(container("docker-filter"))["State"]["Health"]["Status"] == "unhealthy"
    )
    assert "EBB_DOCKER_SOCKET" in compose("logs", "docker-filter")


def test_a_replay_starts_and_stops_containers(stack):
    compose("down")
    compose(*REPLAY, "up", "-d", "replay", "prometheus")
    eventually(lambda: running() == POOL[:1])
    counts = [1]
    while (state := inspect(container("replay"))["State"])["Running"]:
        if (count := len(running())) != counts[-1]:
            counts.append(count)
        time.sleep(0.3)
    report = compose(*REPLAY, "logs", "replay")
    print("Containers running:", counts, report, sep="\n")
    assert state["ExitCode"] == 0, report
    assert max(counts) >= 3
    assert min(counts[counts.index(max(counts)) :]) < max(counts)

    assert query("ebbcache_instances_running")


def test_down_with_volumes_leaves_nothing_behind(stack):
    assert everything() != stack
    down()
    assert everything() == stack
