import os

import pytest

from tests.provisioners.fake_aws import FakeAws
from tests.provisioners.fake_kubernetes import FakeKubernetes


@pytest.fixture
def aws(tmp_path, monkeypatch):
    fake = FakeAws(tmp_path)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in fake.environment.items():
        monkeypatch.setenv(name, value)
    yield fake
    fake.stop()


@pytest.fixture
def kubernetes(tmp_path):
    fake = FakeKubernetes(tmp_path)
    yield fake
    fake.stop()
