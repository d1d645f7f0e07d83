"""redis-cli and redis-benchmark over three shards."""

import csv
import subprocess

import pytest

from tests.servers import need
from tests.wire import command


def run(program, proxy, *arguments, stdin=b""):
    words = [need(program), "-h", "127.0.0.1", "-p", str(proxy.port), *arguments]
    done = subprocess.run(words, input=stdin, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout.decode()


@pytest.mark.parametrize("options", [(), ("-3",), ("-n", "2")])
def test_cli_runs_commands(proxy, options):
    assert run("redis-cli", proxy, *options, "MSET", "a", "1", "b", "2") == "OK\n"
    said = run("redis-cli", proxy, *options, stdin=b"MULTI\nINCR a\nINCR b\nEXEC\n")
    assert said.split() == ["OK", "QUEUED", "QUEUED", "2", "3"]


def test_cli_loads_and_surveys_the_keyspace(proxy):
    keys = [f"key:{number}" for number in range(500)]
    commands = b"".join(command("SET", key, "value") for key in keys)
    assert "errors: 0, replies: 500" in run("redis-cli", proxy, "--pipe", stdin=commands)
    assert sorted(run("redis-cli", proxy, "--scan").split()) == sorted(keys)
    for survey in ("--bigkeys", "--memkeys"):
        assert "Sampled 500 keys" in run("redis-cli", proxy, survey)


@pytest.mark.parametrize("options", [(), ("-P", "10", "-r", "1000")])
def test_benchmark_runs_its_default_suite(proxy, options):
    errors = proxy.status()["proxy"]["errors"]
    report = run("redis-benchmark", proxy, "-n", "200", "--csv", *options)
    tests = {row["test"].split()[0] for row in csv.DictReader(report.splitlines())}
    assert {"PING_INLINE", "SET", "GET", "LRANGE_600", "MSET"} <= tests
    assert proxy.status()["proxy"]["errors"] == errors
