import json

import pytest
import trustme
from typer.testing import CliRunner

from ebb_policy.errors import UserError
from ebbcache.main import app
from tests.servers import free_port, wait_until


def run(*words, **settings):
    flags = [f"--set={name}={json.dumps(value)}" for name, value in settings.items()]
    result = CliRunner().invoke(app, [*map(str, words), *flags], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_scale_logs_in_as_the_admin_and_status_shows_it(start_proxy):
    app_user = {"name": "app", "password": "first-secret"}
    auth = {"users": [app_user, {"name": "op", "password": "p@ss/word", "admin": True}]}
    proxy = start_proxy(auth=auth, clock="replay")
    listen = {"redis": f"0.0.0.0:{proxy.port}"}
    assert "No scaling decision yet" in run("status", listen=listen, auth=auth)
    run("scale", 2, listen=listen, auth=auth)
    wait_until(lambda: not proxy.status()["resizing"])
    text = run("status", listen=listen, auth=auth)
    for phrase in ("pinned at 2", "2 of 555 MB", "pinned by an operator", "Estimated saving"):
        assert phrase in text
    run("scale", "auto", listen=listen, auth=auth)
    assert json.loads(run("status", "--json", listen=listen, auth=auth))["pinned_instances"] is None

    for count, complaint in ((99, "outside pool.min_instances"), ("many", "expected a number")):
        with pytest.raises(UserError, match=complaint):
            run("scale", count, listen=listen, auth=auth)
    with pytest.raises(UserError, match="no permissions"):
        run("scale", 1, listen=listen, auth={"users": [app_user]})
    with pytest.raises(UserError, match="refused the login"):
        run("status", "--address", f"127.0.0.1:{proxy.port}", auth=auth)


def test_tls_trusts_the_servers_own_certificate_and_no_other(start_proxy, tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca")
    for name in ("server", "other", "client"):
        ca.issue_cert("cache.invalid").private_key_and_cert_chain_pem.write_to_path(tmp_path / name)
    tls = {"cert_file": f"{tmp_path}/server", "client_ca_file": f"{tmp_path}/ca"}
    listen = {"redis": f"127.0.0.1:{start_proxy(tls=tls).port}"}
    command = ("status", "--cert", tmp_path / "client")
    assert "Cost so far" in run(*command, listen=listen, tls=tls)
    with pytest.raises(UserError, match="--cert"):
        run("status", listen=listen, tls=tls)
    with pytest.raises(UserError, match="verify failed"):
        run(*command, listen=listen, tls={"cert_file": f"{tmp_path}/other"})
    with pytest.raises(UserError, match="mismatch"):
        run(*command, "--ca", tmp_path / "ca", listen=listen, tls=tls)


def test_a_unix_socket(start_proxy, tmp_path_factory):
    address = f"unix:{tmp_path_factory.mktemp('u')}/s"
    start_proxy(listen__redis=address)
    assert "Cost so far" in run("status", listen={"redis": address})


def test_an_address_without_ebbcache_is_named(start_server):
    with pytest.raises(UserError, match="not ebbcache"):
        run("status", "--address", start_server().url)
    with pytest.raises(UserError, match=r"no answer from 127\.0\.0\.1"):
        run("status", listen={"redis": f"127.0.0.1:{free_port()}"})
