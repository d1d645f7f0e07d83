import json
import re
import signal
import ssl

import pytest
import trustme
from typer.testing import CliRunner

from ebbcache.config.load import ConfigError, load_settings
from ebbcache.main import app
from tests.origins.web_server import WebServer
from tests.servers import wait_until


@pytest.mark.parametrize(
    ("fields", "valid"),
    [
        ({"origin": "https://me:hunter2@127.0.0.1/a?sig=hunter2"}, True),
        ({"origin": "s3://b/c", "origin_headers": [{"name": "A", "value": "hunter2"}]}, True),
        ({"origin": "ftp://me:hunter2@127.0.0.1"}, False),
        ({"origin": "s3://me:hunter2@bucket"}, False),
        ({"origin": "http://me:hunter2@127.0.0.1:port"}, False),
        ({"origin": "http://127.0.0.1/?hunter2"}, False),
        ({"origin": "http://127.0.0.1/a/../b"}, False),
        ({"origin_headers": [{"name": "A", "value": "hunter2\nB: c"}]}, False),
    ],
)
def test_check_config_judges_an_origin_and_shows_no_secret(fields, valid):
    classes = json.dumps([{"name": "a", "pattern": "*", **fields}])
    result = CliRunner().invoke(app, ["check-config", "--set", f"classes={classes}"])
    shown = result.output + str(result.exception or "")
    assert (result.exit_code == 0) == valid
    assert "origin" in shown
    assert "hunter2" not in shown


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("origin: ftp://127.0.0.1", ":4: classes[0].origin: must be a URL"),
        ("origin_endpoint: s3://b", ":4: classes[0].origin_endpoint: must be a URL"),
        ("origin: s3://b\n    read_write: rw-ski", ":2: classes[0]: with read_write"),
    ],
)
def test_a_bad_origin_is_named_by_file_and_line(tmp_path, line, problem):
    path = tmp_path / "config.yaml"
    path.write_text(f"classes:\n  - name: a\n    pattern: a\n    {line}\n")
    with pytest.raises(ConfigError, match=re.escape(f"{path}{problem}")):
        load_settings(path, None)


def test_origins_come_change_and_go_with_a_reload(start_proxy, tmp_path, web, monkeypatch):
    authority, path = trustme.CA(), tmp_path / "config.yaml"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    path.write_text("{}")
    proxy = start_proxy("--config", path)
    wire = proxy.wire()

    def use(origin):
        path.write_text(json.dumps({"classes": [{"name": "a", "pattern": "*", "origin": origin}]}))
        reloads = proxy.log.count("reloaded")
        proxy.process.send_signal(signal.SIGHUP)
        wait_until(lambda: proxy.log.count("reloaded") > reloads)

    def https(issuer):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        issuer.issue_cert("127.0.0.1").configure_cert(context)
        server = WebServer(context)
        server.put("k", b"new")
        return server

    trusted, untrusted = https(authority), https(trustme.CA())
    web.put("k", b"old")
    assert wire.call("GET", "k") == b"$-1\r\n"
    use(f"{web.url}/files/")
    with web.held():
        wire.send("GET", "k")
        web.wait_for(1)
        use(f"{trusted.url}/files")
    assert wire.read() == b"$3\r\nold\r\n"
    assert wire.call("GET", "k") == b"$3\r\nnew\r\n"
    use(f"{untrusted.url}/files")
    assert b"certificate" in wire.call("GET", "other")
    trusted.stop()
    untrusted.stop()
    assert b"could not be reached" in wire.call("GET", "other")
    use(None)
    assert wire.call("GET", "other") == b"$-1\r\n"
