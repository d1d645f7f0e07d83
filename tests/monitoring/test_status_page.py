"""The status page in headless Chromium."""

import math
import random
import re
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from ebb_policy.units import format_money
from ebb_replay.generators.cdn import generate
from ebb_replay.live.connection import parse_endpoint
from ebb_replay.live.run import Options, replay
from ebbcache.display.status import print_status
from ebbcache.display.terminal import plain_console
from tests.faults.pools import signals_to
from tests.room.fill import MB, losses, write
from tests.servers import Proxy, need, wait_until
from tests.shared import Shared

HOSTILE = "<img src=x onerror=\"document.title='x'\"></td><script>1</script>[bold]" + "w" * 90
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def _played(tmp_path_factory):
    def build(start):
        proxy = start(Proxy, clock="replay", prices={"miss": 1e-2}, baseline__memory="4GB")
        trace = generate("web", requests=1000, duration_s=6 * 3600)
        address = parse_endpoint(f"127.0.0.1:{proxy.port}")
        replay(trace, address, Options(size_scale=0.01, clock_step_s=600))
        return proxy

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def played(_played, request):
    with _played.lend(request) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def browser():
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need("chromium"), args=flags)


@pytest.fixture
def visit(browser):
    """Opens the page. Any script error, blocked load or outside request fails the test."""
    context, faults = browser.new_context(), []

    def open_page(proxy, status=None, theme="light", width=1200):
        origin = f"http://127.0.0.1:{proxy.ports['http']}/"
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line))
        page.on("request", lambda sent: sent.url.startswith(origin) or faults.append(sent.url))
        page.emulate_media(color_scheme=theme)
        page.set_viewport_size({"width": width, "height": 800})
        if status:
            page.route("**/status.json", lambda route: route.fulfill(json=status))
        page.goto(origin)
        expect(page.locator("#instances td").first).to_be_visible()
        assert not re.search("NaN|Infinity|undefined|∞", page.content())
        return page

    yield open_page
    context.close()
    assert not faults


def brightness(page, style):
    color = page.evaluate(f"getComputedStyle(document.body).{style}")
    return sum(map(int, re.findall(r"\d+", color))) / (3 * 255)


@pytest.mark.parametrize(("theme", "width"), [("light", 1200), ("dark", 360)])
def test_the_page_tells_the_servers_story(visit, played, theme, width):
    page, status = visit(played, theme=theme, width=width), played.status()
    expect(page.locator(".value").first).to_have_text(format_money(status["cost"]["total"]))
    expect(page.locator("polyline")).to_have_count(7)
    reasons = [plan["reason"] for plan in reversed(status["decisions"])]
    assert reasons and page.locator("#decisions td:last-child").all_inner_texts() == reasons
    contrast = brightness(page, "backgroundColor") - brightness(page, "color")
    assert contrast > 0.7 if theme == "light" else contrast < -0.7
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_first_decision_shows_as_a_resize_too(visit, start_proxy):
    proxy = start_proxy(pool__instance_memory="16MB")
    proxy.client().execute_command("EBB", "SCALE", 2)
    expect(visit(proxy).locator("#decisions .resize")).to_contain_text("1 → 2")


def test_the_pool_that_would_run_has_its_limit(visit, played):
    status = played.status()
    status["proposed_pool"] = {"instances": 7, "instance_memory_bytes": 32e6, "max_instances": 14}
    notices = visit(played, status).locator("#notices")
    expect(notices).to_contain_text("7 × 32 MB in place of your servers, and at most 14")


def test_writes_are_a_part_of_the_total(visit, played, capsys):
    status = played.status()
    status["cost"]["write"] = status["classes"][0]["write_cost"] = 70
    status["classes"][0] |= {"memory_cost": 1, "miss_cost": 2}
    page = visit(played, status)
    expect(page.locator("#hourly polyline")).to_have_count(3)
    cells = page.locator("#classes tbody tr").first.locator("td").all_inner_texts()
    assert cells[2:] == ["$1.00", "$2.00", "$70.00", "$73.00"]
    print_status(plain_console(), status)
    assert re.search(r"\$70\.00 +\$73\.00 ", capsys.readouterr().out)


def test_what_came_before_a_restart_is_told_apart(visit, start_proxy, capsys):
    proxy = start_proxy(clock="replay", prices__miss=1e-2)
    proxy.wire().pipeline("EBB CLOCK 0", "GET absent", "EBB CLOCK 9000")
    before = proxy.status()["cost"]
    assert before["memory"] > 0 and before["miss"] > 0
    proxy.stop()
    proxy.start()
    page = visit(proxy)

    def costs(name):
        return page.locator("#classes tr", has_text=name).locator("td").all_inner_texts()[2:]

    assert costs("Before the last restart") == [
        format_money(before[part]) for part in ("memory", "miss", "total")
    ]
    assert costs("Spare memory") == [format_money(0), "", format_money(0)]
    expect(page.locator("#figures")).to_contain_text("than a fixed cache")
    expect(page.locator("#figures")).not_to_contain_text("keys are kept")
    print_status(plain_console(), proxy.status())
    assert re.search("against the best fixed size *\n", capsys.readouterr().out)

    proxy.client().get("a")
    expect(page.locator("#figures")).to_contain_text("the best since the restart")
    print_status(plain_console(), proxy.status())
    assert re.search(r"best fixed size, \S+ .?B since", capsys.readouterr().out)


def test_the_page_writes_money_as_python_does(visit, played):
    draw = random.Random(1)
    amounts = [0, math.inf, math.nan, 999.995, *(10 ** draw.uniform(-12, 12) for _ in range(2000))]
    amounts += [each * 10.0**power for each in (0.9995, 1, 1.125) for power in range(-12, 13)]
    amounts += [whole + part / 32 for whole in (0, 1, 999, 1000) for part in range(32)]
    amounts += [-amount for amount in amounts]
    script = "async (amounts) => amounts.map((await import('./page/text.js')).money)"
    assert visit(played).evaluate(script, amounts) == list(map(format_money, amounts))


def with_text_everywhere(status, text):
    status["policy"] = status["last_failure"] = status["decisions"][-1]["reason"] = text
    status["classes"][0]["name"] = status["instances"][0]["name"] = text
    status["losses"]["discarded"] = {"events": 1, "keys": 1, "last": text, "last_age_s": 1}
    status["failing_jobs"] = {text: {"faults": 3, "error": "KeyError"}}
    return status


def test_hostile_text_stays_text(visit, played):
    page = visit(played, with_text_everywhere(played.status(), HOSTILE), width=360)
    for part in ("summary", "notices", "decisions", "classes", "instances", "losses"):
        expect(page.locator(f"#{part}")).to_contain_text(HOSTILE)
    expect(page.locator("body img, body script")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_hostile_text_stays_text_in_a_terminal(played, capsys):
    print_status(plain_console(), with_text_everywhere(played.status(), "[red]\x1b[2J"))
    output = capsys.readouterr().out
    assert output.count(r"[red]\x1b[2J") == 7
    assert "\x1b" not in output


def test_a_lost_instance_shows_everywhere(visit, start_proxy, capsys):
    proxy = start_proxy()
    page = visit(proxy)
    expect(page.locator("#losses tbody tr")).to_have_count(6)
    expect(page.locator("#losses .red")).to_have_count(0)
    assert proxy.metrics()["ebbcache_losses_total:instance_lost"] == 0
    with signals_to(proxy.instance(0)) as send:
        send(signal.SIGKILL)
    expect(page.locator("#losses .red")).to_contain_text("Lost with an instance1unknown")
    expect(page.locator("#notices")).to_contain_text("Replacing local-0")
    assert proxy.metrics()["ebbcache_losses_total:instance_lost"] == 1
    assert "Replacing local-0" in proxy.log
    print_status(plain_console(), proxy.status())
    assert "keys lost with an instance" in capsys.readouterr().out


@pytest.mark.parametrize("mode", ["observe", "route"])
def test_a_watched_server_that_evicts_is_not_said_to_lose_nothing(
    visit, start_proxy, start_server, capsys, mode
):
    server = start_server("--maxmemory", 8 * MB, "--maxmemory-policy", "allkeys-lru")
    proxy = start_proxy(pool__provisioner="static", pool__addresses=[server.url], scaler__mode=mode)
    write(proxy.client(), "session:{}", 10 * MB)

    def evicted():
        return server.client().info("stats")["evicted_keys"]

    wait_until(lambda: proxy.status()["unsorted_evictions"] == evicted() > 0)
    status = proxy.status()
    keys = f"{status['unsorted_evictions']:,}"
    expect(visit(proxy, status).locator("#losses")).to_contain_text(f"{keys}They may be of any")
    print_status(plain_console(), status)
    output = " ".join(capsys.readouterr().out.split())
    assert f"of any kind: {keys}" in output and "none but" not in output
    assert not losses(proxy)


def test_only_a_pool_that_can_be_resized_shows_its_range(visit, played, start_proxy, start_server):
    expect(visit(played).locator("#figures")).to_contain_text("allowed")
    fixed = start_proxy(pool__provisioner="static", pool__addresses=[start_server().url])
    expect(visit(fixed).locator("#figures")).not_to_contain_text("allowed")


def test_refusals_and_failing_jobs_are_shown(visit, played, capsys):
    status = played.status()
    status["proxy"]["refused_writes"], status["resize_refusals"] = 1200, 3
    status["failing_jobs"] = {"ticker": {"faults": 4, "error": "KeyError"}}
    page = visit(played, status)
    assert page.locator("#losses .red td:nth-child(2)").all_inner_texts() == ["1,200", "3"]
    expect(page.locator("#notices")).to_contain_text("“ticker” has failed 4 times")
    print_status(plain_console(), status)
    output = capsys.readouterr().out
    assert "writes: 1,200; resizes: 3" in output and "`ticker` has failed 4 times" in output


def test_a_new_server_is_followed_live_until_it_stops(visit, start_proxy):
    proxy = start_proxy(clock="replay")
    page = visit(proxy)
    expect(page.locator("polyline")).to_have_count(0)
    proxy.wire().pipeline("EBB CLOCK 0", "EBB CLOCK 9000")
    expect(page.locator("polyline")).to_have_count(6)
    expect(page.locator("#figures")).to_contain_text("set baseline.memory")
    expect(page.locator("#prices")).to_contain_text("$0.147 a million misses (a default)")
    titles = page.locator("#figures dt").all_inner_texts()
    assert len(set(titles)) == len(titles)
    proxy.stop()
    expect(page.locator("#notices")).to_contain_text("No status from ebbcache")


def test_the_page_works_with_the_token_as_its_password(browser, start_proxy):
    proxy = start_proxy(auth__http_token="hunter2")
    # A browser sends these only in answer to a challenge.
    with browser.new_context(http_credentials={"username": "me", "password": "hunter2"}) as context:
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{proxy.ports['http']}/")
        expect(page.locator("#instances td").first).to_be_visible()
