"""The shared proxy, in a pytest of its own."""

import re
import subprocess
import sys
from pathlib import Path

TESTS = """
def test_traceback(proxy):
    with proxy.log_path.open("a") as log:
        log.write("Traceback")

def test_after_a_traceback(proxy):
    assert proxy.client().ping()

def test_death(proxy):
    proxy.process.kill()
    proxy.process.wait()

def test_failure(proxy):
    proxy.instance(0).config_set("hz", 77)
    assert False

def test_after_a_failure(proxy):
    assert proxy.instance(0).config_get("hz") != {"hz": "77"}
"""


def test_only_the_test_that_breaks_it_fails(tmp_path):
    (tmp_path / "test_inner.py").write_text(TESTS)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-rfE", "--tb=no", tmp_path]
    command += ["--basetemp", tmp_path / "t", "--rootdir", tmp_path]
    said = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert re.findall(r"^(FAILED|ERROR) \S*::(\w+)", said.stdout, re.M) == [
        ("FAILED", "test_failure"),
        ("ERROR", "test_traceback"),
        ("ERROR", "test_death"),
    ], said.stdout
    assert "4 passed" in said.stdout
