import json
import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from ebbcache.main import app

PRICES = ["prices.billing=usage", "prices.memory_gb_hour=1000", "prices.miss=2"]


@pytest.fixture
def simulate(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time,key,size\n0,a,1000000\n3600,a,1000000\n21600,a,1000000\n")

    def run(*arguments):
        command = [sys.executable, "-m", "ebbcache", "simulate", trace, *arguments]
        command += [f"--set={price}" for price in PRICES]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    return run


def test_json_lists_the_policies_in_the_order_asked(simulate):
    done = simulate(
        "--policy=ttl-opt", "--policy=lru", "--capacity=1MB", "--size-scale=.5", "--json"
    )
    bound, lru = json.loads(done.stdout)["results"]
    names = ("policy", "requests", "misses", "miss_cost", "memory_cost", "total_cost")
    assert [bound[name] for name in names] == pytest.approx(["ttl-opt", 3, 2, 4, 0.5, 4.5])
    assert [lru[name] for name in names] == pytest.approx(["lru", 3, 1, 2, 6, 8])


def test_the_table_shows_the_configured_policy_lru_and_the_bound(simulate):
    lines = simulate("--set=policy.name=breakeven").stdout.splitlines()
    rows = {cells[0]: cells for cells in map(str.split, lines) if cells}
    assert rows["ttl-opt"][-2:] == ["$5.00", "0.833"]
    assert {"breakeven", "lru"} < rows.keys()


@pytest.mark.parametrize(
    ("argument", "code", "words"),
    [
        ("--policy=lur", 1, "Did you mean lru"),
        ("--capacity=big", 2, "is not a size"),
        ("--sweep=prices.miss=1,x", 2, "is not like"),
        ("--size-scale=nan", 2, "above zero"),
    ],
)
def test_a_bad_argument_is_named(simulate, argument, code, words):
    done = simulate(argument)
    assert (done.returncode, done.stdout) == (code, "")
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_a_sweep_runs_each_price_and_each_capacity_that_matters(simulate):
    done = simulate(
        *("--policy=ttl-opt", "--policy=breakeven", "--capacity=1kB", "--capacity=1MB"),
        *("--eviction=gdsf", "--sweep=prices.miss=2,20", "--warm-up=30m", "--json"),
    )
    rows = json.loads(done.stdout)["results"]
    assert [
        (row["swept"]["prices.miss"], row["capacity_bytes"], row["misses"]) for row in rows
    ] == [
        *[(2, None, 1), (2, 1000, 2), (2, 10**6, 1)],
        *[(20, None, 0), (20, 1000, 2), (20, 10**6, 0)],
    ]


def test_an_open_bracket_shows_both_ends(tmp_path):
    trace = tmp_path / "two.csv"
    trace.write_text("time,key,size\n0,a,2\n0,b,3\n0,a,2\n0,b,3\n")
    command = ["simulate", str(trace), "--policy=cost-foo", "--capacity=4", "--set=prices.miss=3"]
    (foo,) = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)["results"]
    assert [foo["total_cost"], foo["lower_cost"], foo["upper_cost"]] == pytest.approx([7, 7, 9])
    table = CliRunner().invoke(app, command).stdout
    assert re.search(r"cost-foo, lower .* \$7\.00 .*\n *cost-foo, upper +\$9\.00 ", table)
