"""Run by `make test-node`. The file's name keeps it out of `make test`, which needs no Node."""

import subprocess
from pathlib import Path

import pytest


@pytest.mark.parametrize("script", ["ioredis.js", "node-redis.js"])
def test_client_works_with_default_options(proxy, script):
    command = ["node", Path(__file__).with_name(script), str(proxy.port)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "done\n", "")
