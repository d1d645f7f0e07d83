"""`ebbcache advise`, from its flags to its report in headless Chromium."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from ebb_policy.errors import UserError
from ebb_replay.advice.presets import MEMORY_PRESETS
from ebbcache.config.load import load_settings
from ebbcache.main import app
from tests.servers import need

HOSTILE = "<img src=x onerror=\"document.title='x'\"><script>1<\\script>[bold]&amp;"
HOSTILE_KEY = "</code></table>" + HOSTILE + "\x1b[31m\u202e" + "w" * 300
MB = 10**6


def write_trace(path, rows):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("time", "key", "size"), *rows])
    return path


def tide_rows():
    """Two days. Hundreds of keys are busy for six hours of each, and five all the time."""
    random = np.random.default_rng(0)
    for at_s in range(0, 2 * 86400, 60):
        busy = at_s % 86400 < 6 * 3600
        for key in random.integers(300 if busy else 5, size=8 if busy else 1):
            yield (at_s, f"k{key}", MB) if key else (at_s, HOSTILE_KEY, 2 * MB)


@pytest.fixture(scope="module")
def tide(tmp_path_factory):
    return write_trace(tmp_path_factory.mktemp("advise") / f"{HOSTILE}.csv", tide_rows())


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def advise(*arguments):
    return json.loads(run("advise", *arguments, "--json"))


def test_the_report_shows_writes_and_what_the_reader_mended():
    rows = [f"{9 * n},k{n % 3},{MB},{'get' if n % 2 else 'set'}" for n in range(1, 3000)]
    Path("t.csv").write_text("\n".join(["time,key,size,op", *rows, f"26000,k0,{MB},get", ""]))
    prices = ("--set", "prices={miss: 1, write: 0.1}")
    said = advise("t.csv", *prices, "--current-size", "9MB", "--report", "r.html")
    [at_given_price] = [each for each in said["sensitivity"] if each["factor"] == 1]
    assert said["now"]["write_cost"] > 0
    assert at_given_price["now"] == pytest.approx(said["now"]["total_cost"])
    assert said["notes"]["rows put in time order"] == 1
    report = Path("r.html").read_text()
    assert "<th>Writes</th>" in report and "1 rows put in time order" in report


def test_with_no_flags_it_says_what_it_guessed_and_overwrites_nothing(tide):
    Path("ebbcache-advice.yaml").write_text("mine")
    said = " ".join(run("advise", tide, "--force").split())
    assert "at a guessed miss price" in said and "[bold]&amp;" in said and "--current-size" in said
    assert Path("ebbcache-advice.yaml").read_text() == "mine"
    assert "<svg" in Path("ebbcache-advice-2.html").read_text()
    assert "valid" in run("check-config", "--config", "ebbcache-advice-2.yaml")


@pytest.mark.parametrize("billing", ["instance", "usage"])
def test_the_ready_config_costs_what_the_verdict_says(tide, billing):
    prices = [f"--set=prices.billing={billing}", "--set=prices.miss=1e-4", "--proxy-memory=0"]
    advice = advise(tide, "--current-size=400MB", *prices, "--write-config=c.yaml")
    assert [path.name for path in Path().iterdir()] == ["c.yaml"]
    ours, lru, bound = json.loads(run("simulate", tide, "--config=c.yaml", "--json"))["results"]
    costs = [advice[name]["total_cost"] for name in ("bound", "ebbcache", "best_fixed", "now")]
    assert costs == sorted(costs) and advice["verdict"] == "worth-it"
    assert costs[:2] == pytest.approx([bound["total_cost"], ours["total_cost"]], rel=2e-3)
    assert costs[2] <= lru["total_cost"] * 1.0001 and advice["ebbcache"]["ghost_cost"] > 0


def test_the_derived_miss_price_makes_todays_misses_cost_as_much_as_its_rent(tide):
    advice = advise(tide, "--set=baseline.memory=100MB", "--set=simulator.warm_up=1d")
    now = advice["now"]
    assert now["memory_cost"] == pytest.approx(0.1 * 0.0306 * now["elapsed_s"] / 3600)
    assert now["miss_cost"] == pytest.approx(now["memory_cost"], rel=1e-3)
    assert advice["miss_price_source"] == "derived"


def test_a_scenario_is_what_that_miss_price_would_have_given(tide):
    def at(miss):
        classes = f"classes=[{{name: a, pattern: 'k1*', miss: {3 * miss}}}]"
        sets = ["prices.billing=usage", f"prices.miss={miss}", classes]
        return advise(tide, "--current-size=50MB", *(f"--set={each}" for each in sets))

    scenario, dear = at(1e-5)["sensitivity"][-1], at(1e-4)
    for name in ("now", "best_fixed", "ebbcache", "bound"):
        assert scenario[name] == pytest.approx(dear[name]["total_cost"], rel=0.02)


def test_a_steady_working_set_is_not_worth_it():
    rows = [(at_s, at_s // 30 % 100, MB) for at_s in range(0, 86400, 30)]
    advice = advise(write_trace("t.csv", rows), "--current-size=1GB", "--set=prices.miss=1e-3")
    assert advice["verdict"] == "not-worth-it" and advice["saving_vs_now"] > 0.5
    assert "Run a plain cache of 100 MB" in advice["reasons"][0]


def test_a_trace_with_no_repeats_is_told_so():
    advice = advise(write_trace("t.csv", [(at * 40, at, 100) for at in range(2000)]))
    assert advice["verdict"] == "not-worth-it" and "single hit" in advice["headline"]


@pytest.mark.parametrize(
    "rows",
    [[(5, "a", 0)], [(0, "a", 9), (10**6, "a", 9)], [(at / 10, at, 9) for at in range(2000)]],
    ids=["one row", "few reads", "minutes"],
)
def test_a_short_trace_gets_no_verdict_but_still_a_report(rows):
    assert advise(write_trace("t.csv", rows), "--report=r.html")["verdict"] == "too-short"
    assert not re.search(r"\b(nan|inf)\b", Path("r.html").read_text())


def test_presets_fill_only_what_was_not_given_and_no_secret_is_written(tide):
    Path("mine.yaml").write_text(
        "auth: {password: hunter2}\nprices: {miss: 1e-3}\n"
        "pool: {provisioner: static, addresses: ['redis://:hunter2@127.0.0.1:1'], min_instances: 2}"
    )
    flags = ["--preset=Valkey-t4g.micro", "--origin=gcs-egress", "--config=mine.yaml"]
    advice = advise(tide, *flags, "--write-config=c.yaml", "--report=r.html")
    ready = load_settings(Path("c.yaml"), None)
    assert (ready.prices.miss, ready.prices.miss_per_gb) == (1e-3, 0.12)
    node_hour = ready.prices.memory_gb_hour * ready.pool.instance_memory / 1e9
    assert node_hour == pytest.approx(0.0128, rel=1e-4) and ready.pool.min_instances == 2
    assert advice["best_fixed"]["capacity_bytes"] % ready.pool.instance_memory == 0
    assert "third parties" in " ".join(advice["assumptions"])
    assert "hunter2" not in json.dumps(advice) + Path("r.html").read_text()
    assert all(name in run("advise", "--list-presets") for name in MEMORY_PRESETS)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--report=mine"], "exists"),
        (["--write-config=no/c.yaml"], "folder that exists"),
        (["--config=mine", "--write-config=mine", "--force"], "different files"),
        (["--origin=s3-egres"], "Did you mean s3-egress"),
        (["--current-size=4"], "with its unit"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_lost(tide, flags, message):
    Path("mine").write_text("{}")
    assert message in str(CliRunner().invoke(app, ["advise", str(tide), *flags]).exception)
    assert [path.read_text() for path in Path().iterdir()] == ["{}"]


def test_the_report_shows_hostile_names_as_text_and_asks_for_nothing(tide):
    Path("r.html").write_text("old")
    classes = f"--set=classes=[{{name: a, pattern: {json.dumps('</pre>' + HOSTILE)}}}]"
    advice = advise(tide, "--current-size=400MB", classes, "--report=r.html", "--force")
    url, requests, faults = Path("r.html").resolve().as_uri(), [], []
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=need("chromium"), args=flags).new_page()
        page.on("request", lambda sent: requests.append(sent.url))
        page.on("console", faults.append)
        page.goto(url)
        assert page.locator("img, script").count() == 0
        assert page.inner_text("#trace") == tide.name and page.title().endswith(tide.name)
        key = page.locator("#largest code").first.inner_text()
        assert key.startswith(f"</code></table>{HOSTILE}\\x1b[31m\\u202e") and key.endswith("w…")
        assert yaml.safe_load(page.inner_text("#config pre")) == yaml.safe_load(advice["config"])
        assert page.inner_text("#verdict h2") == advice["headline"]
        drawn = "charts => charts.map(each => each.querySelector('polyline').getBBox().width)"
        widths = page.locator(".chart").evaluate_all(drawn)
        assert len(widths) == 6 and min(widths) > 90
        for theme, width, background in (("light", 1200, "244"), ("dark", 360, "15")):
            page.emulate_media(color_scheme=theme)
            page.set_viewport_size({"width": width, "height": 800})
            color = page.evaluate("getComputedStyle(document.body).backgroundColor")
            assert color.startswith(f"rgb({background},")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert requests == [url] and not faults


def test_it_reports_the_crossover_heterogeneity_and_regrets(monkeypatch):
    random = np.random.default_rng(1)
    sizes = (10 ** random.uniform(2, 6, 200)).astype(int)
    keys = random.integers(200, size=1500)
    trace = write_trace("sizes.csv", [(10 * row, key, sizes[key]) for row, key in enumerate(keys)])
    advice = advise(trace, "--origin=s3-egress", "--report=report.html")
    costs = 4e-7 + sizes[keys] * 0.09e-9
    assert advice["crossover_bytes"] == pytest.approx(4444.444)
    assert advice["heterogeneity"] == pytest.approx(costs.std() / costs.mean())
    ours, bound = (advice[name]["total_cost"] for name in ("ebbcache", "bound"))
    assert advice["regret"]["ebbcache"] == pytest.approx(ours / bound - 1)
    regrets = {each["policy"]: each for each in advice["eviction_regret"]["regrets"]}
    assert 0 < regrets["belady"]["most"] < regrets["lru"]["least"] <= regrets["lru"]["most"]
    assert re.search(r"4\.44 KB.*Heterogeneity.*gdsf \d", Path("report.html").read_text(), re.S)

    monkeypatch.setitem(sys.modules, "ortools.graph.python", None)
    said = " ".join(run("advise", trace).split())
    assert "H is 0.00" in said and "no crossover" in said and "pip install '.[bounds]'" in said


def test_force_never_overwrites_the_trace():
    trace = Path(write_trace("trace.csv", [(0, "a", 1), (1, "a", 1)]))
    before = trace.read_bytes()
    Path("soft").symlink_to(trace)
    Path("hard").hardlink_to(trace)
    for flag in ("--report=trace.csv", "--write-config=soft", "--report=hard"):
        with pytest.raises(UserError, match="is an input"):
            run("advise", trace, "--force", flag)
    with trace.open() as redirected:
        command = [sys.executable, "-m", "ebbcache", "advise", "-", "--force", "--report", trace]
        done = subprocess.run(command, stdin=redirected, capture_output=True, text=True)
    assert "is an input" in done.stderr and trace.read_bytes() == before


def test_it_takes_a_trace_with_writes_from_a_pipe():
    ops = ["set", "get", "get", "delete", "get"]
    rows = [f"{10 * row},k{row // 5 % 7},1000,{ops[row % 5]}\n" for row in range(2000)]
    command = [sys.executable, "-m", "ebbcache", "advise", "-", "--json", "--set=prices.miss=1"]
    text = "time,key,size,op\n" + "".join(rows)
    advice = json.loads(
        subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True).stdout
    )
    assert (advice["ebbcache"]["requests"], advice["bound"]["misses"]) == (1200, 400)
    assert advice["heterogeneity"] == 0 and advice["eviction_regret"]["rows"] == 2000
