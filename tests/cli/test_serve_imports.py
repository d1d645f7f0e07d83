import re

HEAVY = {"numpy", "pyarrow", "boto3", "ortools", "aiodocker", "lightgbm", "kubernetes_asyncio"}


def test_serve_imports_nothing_optional_or_heavy(start_proxy, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    proxy = start_proxy()
    proxy.client().set("k", "v")
    proxy.metrics()
    imported = set(re.findall(r"^import time:.*\| +(\w+)", proxy.log, re.MULTILINE))
    assert "uvloop" in imported
    assert not imported & HEAVY
