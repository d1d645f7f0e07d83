"""`ebbcache serve` before it is ready, held there by a server that never answers."""

import http.client
import socket
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from tests.servers import free_port


@contextmanager
def starting(folder, cluster, http_port=0):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(30)
        url = f"redis://127.0.0.1:{silent.getsockname()[1]}"
        settings = (
            f"pool={{provisioner: static, cluster: {cluster}, addresses: ['{url}']}}",
            f"listen={{redis: null, memcached: null, http: '127.0.0.1:{http_port}'}}",
            f"state_dir={folder}",
        )
        command = [sys.executable, "-m", "ebbcache", "serve", *(f"--set={s}" for s in settings)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                with silent.accept()[0]:
                    yield process
            finally:
                process.kill()


@pytest.mark.parametrize("cluster", ["auto", "true"])
def test_a_stop_while_looking_for_the_cluster_is_clean(tmp_path, cluster):
    with starting(tmp_path, cluster) as process:
        process.terminate()
        assert "Traceback" not in process.communicate(timeout=30)[1]
        assert process.returncode == 0


def test_probes_are_answered_while_joining_a_cluster(tmp_path):
    port, expected = (
        free_port(),
        {"healthz": 200, "readyz": 503, "status.json": 503, "metrics": 200},
    )
    with starting(tmp_path, "true", port):
        for path, code in expected.items():
            with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as client:
                client.request("GET", f"/{path}")
                assert client.getresponse().status == code, path
