from tools import metrics_page


def test_the_reference_is_current():
    assert metrics_page.PAGE.read_text() == metrics_page.render(), "run `make docs`"


def test_requests_are_counted_and_timed(proxy):
    wire = proxy.wire()
    before = proxy.metrics()
    wire.pipeline("GET a", "SET a 1", "GET a", "GET a", "LPUSH a 1")
    change = {name[9:]: value - before[name] for name, value in proxy.metrics().items()}
    assert change["requests_total"] == change["request_duration_seconds_count"] == 5
    assert (change["hits_total"], change["misses_total"], change["errors_total"]) == (2, 1, 1)


def test_health_and_readiness(proxy):
    assert proxy.http("/healthz") == proxy.http("/readyz") == "ok\n"
    assert [value for name, value in proxy.metrics().items() if "backend_up" in name] == [1] * 3
