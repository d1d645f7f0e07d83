"""`ebbcache train`, and its model in check-config, the simulator and the real proxy."""

import json
import signal
from pathlib import Path

import pytest

from ebb_policy.errors import UserError
from tests.cli.test_advise import in_empty_folder, run, write_trace  # noqa: F401
from tests.scaler.test_live import SMALL, VALUE, at, names, request
from tests.servers import wait_until

PRICES = ["--set=prices.memory_gb_hour=3.6", "--set=prices.miss=1e-5", "--set=prices.billing=usage"]
MODEL = "ebbcache-tree.json"
LEAF = {"breakevens": 1}


@pytest.fixture
def trace():
    """Twenty keys return every 200 s, a fifth of break-even. No other key ever does."""
    keys = (f"hot{row % 40}" if row % 2 else f"once{row}" for row in range(4000))
    return write_trace("trace.csv", [(5 * row, key, len(VALUE)) for row, key in enumerate(keys)])


def model_text(tree, version=1):
    return json.dumps({"format": "ebbcache-tree", "version": version, "tree": tree})


def split(depth, **changes):
    then = split(depth - 1) if depth > 1 else LEAF
    return {"feature": "age", "at_most": 1, "then": then, "otherwise": LEAF} | changes


def test_the_model_is_printed_saved_and_simulated(trace):
    settings = [*PRICES, "--set=policy.name=tree", f"--set=policy.model={MODEL}"]
    said = run("train", trace, *settings)
    assert "4,000 reads" in said and "keep 0 × break-even" in said and "\nelse:" in said
    assert MODEL in run("check-config", *settings)
    compared = ["--policy=tree", "--policy=breakeven", "--json"]
    tree, rule = json.loads(run("simulate", trace, *settings, *compared))["results"]
    assert tree["total_cost"] < 0.7 * rule["total_cost"] and tree["note"] is None
    assert "trained on the first half" in run("simulate", trace, *PRICES, "--policy=tree")


def test_it_overwrites_a_model_only_if_forced_and_never_the_trace(trace):
    Path(MODEL).write_text("mine")
    with pytest.raises(UserError, match="--force"):
        run("train", trace)
    with pytest.raises(UserError, match="is an input"):
        run("train", trace, "--force", "-o", trace)
    run("train", trace, "--force")
    assert json.loads(Path(MODEL).read_text())["version"] == 1


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (None, "cannot read"),
        (model_text(LEAF)[:-5], "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[]", "not a model"),
        (model_text(LEAF, 2), "version 2, and this ebbcache reads 1"),
        (model_text({"breakevens": -1}), "'breakevens' in tree"),
        (model_text(split(1, at_most=float("nan"))), "finite"),
        (model_text(split(1, feature="colour")), "'feature' in tree"),
        (model_text(split(1, otherwise=None)), "tree.otherwise is missing"),
        (model_text(split(7)), "over 6 levels"),
    ],
    ids=range(10),
)
def test_a_bad_model_is_named(text, problem):
    if text is not None:
        Path(MODEL).write_text(text)
    with pytest.raises(UserError, match=f"policy.model: .*{problem}"):
        run("check-config", "--set=policy.name=tree", f"--set=policy.model={MODEL}")


def test_tree_needs_a_model():
    with pytest.raises(UserError, match=r"policy.model: .*ebbcache train"):
        run("check-config", "--set=policy.name=tree")


def test_the_proxy_follows_the_model_and_reloads_it(trace, start_proxy):
    run("train", trace, *PRICES, "--depth=1")
    settings = {"policy__name": "tree", "policy__model": MODEL, "prices__billing": "usage"}
    proxy = start_proxy(**SMALL | settings)
    client, hot, once = proxy.client(), names("hot", 10), names("once", 10)
    for at_s in (0, 200, 400):
        at(client, at_s)
        request(client, hot)
    request(client, once)
    at(client, 550)
    assert (client.exists(*hot), client.exists(*once)) == (10, 0)

    Path(MODEL).write_text(model_text(LEAF))
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "reloaded" in proxy.log.lower())
    request(client, once)
    at(client, 1400)
    assert client.exists(*once) == 10
    at(client, 3000)
    assert client.exists(*hot, *once) == 0
