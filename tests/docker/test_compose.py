"""What the compose files promise, checked without an engine."""

import re
from pathlib import Path

import pytest
import yaml

from ebb_scaler.provisioners.registry import make_provisioner
from ebbcache.config.load import load_settings

ROOT = Path(__file__).parents[2]


def with_defaults(name):
    return yaml.safe_load(re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", (ROOT / name).read_text()))


COMPOSE = with_defaults("docker-compose.yml")
SERVICES = COMPOSE["services"]
REPLAY = with_defaults("deploy/replay.yml")["services"]
EVERY = [*SERVICES.items(), *REPLAY.items()]
POOL = [each["container_name"] for name, each in SERVICES.items() if name.startswith("redis-")]


def test_images_are_pinned_and_can_be_replaced():
    for name, service in [*SERVICES.items(), ("replay", REPLAY["replay"])]:
        image = service.get("image") or service["build"]["args"]["BASE"]
        assert re.search(r":v?\d+\.\d+\.\d+", image), name
    text = (ROOT / "docker-compose.yml").read_text()
    assert not re.search(r'\b(image|BASE): (?!"?\$\{EBB_)', text)


@pytest.mark.parametrize("name", ["ebbcache", "docker-filter", "prometheus", "grafana"])
def test_an_image_is_built_at_each_up_from_its_dockerfiles_bases(name):
    build = SERVICES[name]["build"]
    dockerfile = (ROOT / build["context"] / build["dockerfile"]).read_text()
    assert dict(re.findall(r"^ARG (\w+)=(\S+:v?\d\S+)", dockerfile, re.M)) == build["args"]
    assert SERVICES[name]["pull_policy"] == "build"


def test_no_health_check_goes_through_the_clients_proxy():
    checked = [each for _, each in EVERY if "wget" in str(each.get("healthcheck"))]
    assert [each["environment"]["http_proxy"] for each in checked] == [""] * 3


def test_ports_are_on_loopback_only():
    ports = [port for _, service in EVERY for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    assert not any("network_mode" in service or "privileged" in service for _, service in EVERY)


def test_only_the_filter_has_the_socket_and_only_ebbcache_reaches_it():
    holders = [name for name, each in EVERY if ".sock" in str(each.get("volumes"))]
    assert holders == ["docker-filter"]
    for network, members in {"engine": holders, "pool": POOL}.items():
        assert COMPOSE["networks"][network]["internal"]
        joined = [(name, each) for name, each in EVERY if network in each.get("networks", [])]
        assert {each.get("container_name", name) for name, each in joined} == {"ebbcache", *members}
        assert [name for name, each in joined if "ports" in each] == ["ebbcache"]


def test_no_password_is_written_down():
    for _, service in EVERY:
        for name, value in service.get("environment", {}).items():
            assert not re.search(r"(?<!WITHOUT)_PASSWORD$", name) or value is None


def test_history_is_in_named_volumes_and_no_file_of_the_clone_is_mounted():
    mounts = [mount for each in SERVICES.values() for mount in each.get("volumes", [])]
    [settings] = [mount for mount in mounts if isinstance(mount, dict)]
    assert (settings["source"], settings["read_only"]) == ("/dev/null", True)
    mounts.remove(settings)
    named = [mount.partition(":")[0] for mount in mounts if not mount.startswith("/")]
    assert named == list(COMPOSE["volumes"]) == ["state", "history"]
    assert all(mount.endswith(":ro") for mount in mounts if mount.startswith("/"))


@pytest.mark.parametrize("extra", [{}, REPLAY["ebbcache"]["environment"]])
def test_ebbcache_the_filter_and_compose_agree_on_the_pool(monkeypatch, tmp_path, extra):
    for name, value in (SERVICES["ebbcache"]["environment"] | extra).items():
        if value is not None:
            monkeypatch.setenv(name, value)
    pool = load_settings(ROOT / "config.example.yaml", None).pool
    assert make_provisioner(pool, tmp_path).owns_instances
    assert list(pool.docker.containers) == POOL
    pattern = SERVICES["docker-filter"]["environment"]["POOL_PATTERN"]
    candidates = [f"ebbcache-redis-{number}" for number in range(300)]
    assert [name for name in candidates if re.fullmatch(pattern, name)] == POOL
    assert set(SERVICES["ebbcache"]["depends_on"]) >= {name for name in SERVICES if "redis" in name}
