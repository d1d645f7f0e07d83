"""TLS towards clients and towards backends."""

import subprocess
import sys

import pytest
import redis
import trustme

from tests.servers import Server, free_port, need, wait_until


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """The path of each file, by name. `server` and `client` hold a certificate and its key."""
    folder = tmp_path_factory.mktemp("tls")
    ca, other_ca = trustme.CA(), trustme.CA()
    server = ca.issue_cert("127.0.0.1")
    blobs = {
        "ca": ca.cert_pem,
        "other_ca": other_ca.cert_pem,
        "cert": server.cert_chain_pems[0],
        "key": server.private_key_pem,
        "server": server.private_key_and_cert_chain_pem,
        "misnamed": ca.issue_cert("cache.invalid").private_key_and_cert_chain_pem,
        "client": ca.issue_cert("app.invalid").private_key_and_cert_chain_pem,
        "stranger": other_ca.issue_cert("app.invalid").private_key_and_cert_chain_pem,
    }
    for name, blob in blobs.items():
        blob.write_to_path(folder / name)
    return {name: str(folder / name) for name in [*blobs, "absent"]}


def test_clients_must_speak_tls(start_proxy, pem):
    proxy = start_proxy(tls={"cert_file": pem["cert"], "key_file": pem["key"]})
    with pytest.raises(redis.ConnectionError):
        proxy.client(retry=None).ping()
    client = proxy.client(ssl=True, ssl_ca_certs=pem["ca"])
    value = bytes(range(256)) * 20_000
    assert client.pipeline(transaction=False).set("a", value).get("a").execute() == [True, value]


def test_clients_must_show_a_trusted_certificate(start_proxy, pem):
    proxy = start_proxy(tls={"cert_file": pem["server"], "client_ca_file": pem["ca"]})
    options = {"ssl": True, "ssl_ca_certs": pem["ca"], "retry": None}
    for certificate in (None, pem["stranger"]):
        with pytest.raises(redis.ConnectionError):
            proxy.client(**options, ssl_certfile=certificate).ping()
    assert proxy.client(**options, ssl_certfile=pem["client"]).ping()


@pytest.mark.parametrize(
    ("certificate", "files", "failure"),
    [
        ("server", {"backend_ca_file": "ca", "backend_cert_file": "client"}, None),
        ("misnamed", {"backend_ca_file": "ca", "backend_cert_file": "client"}, "mismatch"),
        ("server", {"backend_ca_file": "other_ca", "backend_cert_file": "client"}, "verify failed"),
        ("server", {"backend_cert_file": "client"}, "verify failed"),
        ("server", {"backend_ca_file": "ca"}, "unavailable"),
    ],
)
def test_backends_are_verified(request, tmp_path, start_proxy, pem, certificate, files, failure):
    port = free_port()
    options = ["--tls-port", port, "--tls-ca-cert-file", pem["ca"]]
    options += ["--tls-cert-file", pem[certificate], "--tls-key-file", pem[certificate]]
    server = Server(tmp_path, *options, binary=need("redis-server"))
    request.addfinalizer(server.stop)
    assert server.client().ping()
    proxy = start_proxy(
        pool={"provisioner": "static", "addresses": [f"rediss://127.0.0.1:{port}"]},
        tls={setting: pem[name] for setting, name in files.items()},
    )
    reply = proxy.wire().call("SET", "a", "1")
    assert server.client().get("a") == (None if failure else b"1")
    assert reply.startswith(b"-" if failure else b"+OK")
    if failure:
        wait_until(lambda: failure in proxy.log)


@pytest.mark.parametrize(
    ("files", "setting", "reason"),
    [
        ({"cert_file": "absent"}, "cert_file", "No such file"),
        ({"cert_file": "cert", "key_file": "absent"}, "key_file", "No such file"),
        ({"cert_file": "cert"}, "cert_file", "private key"),
        ({"cert_file": "cert", "key_file": "client"}, "key_file", "another certificate"),
        ({"cert_file": "server", "client_ca_file": "key"}, "client_ca_file", "no PEM certificate"),
        ({"backend_cert_file": "key"}, "backend_cert_file", "no PEM certificate"),
        ({"backend_ca_file": "absent"}, "backend_ca_file", "No such file"),
    ],
)
def test_check_config_names_a_bad_file(pem, files, setting, reason):
    flags = [f"--set=tls.{each}={pem[name]}" for each, name in files.items()]
    command = [sys.executable, "-m", "ebbcache", "check-config", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    said = " ".join(done.stderr.split())
    assert done.returncode != 0
    assert f"tls.{setting} (" in said
    assert reason in said
