import pytest

from benchmarks import proxy_cpu, proxy_rig
from ebb_policy.errors import UserError


def test_ratios_are_taken_within_each_round():
    def leg(*values):
        return [dict.fromkeys(proxy_cpu.FIGURES, value) for value in values]

    rows = proxy_cpu.table({"ebbcache": leg(1, 9, 4), "twemproxy": leg(2, 10, 20)}).splitlines()
    assert "4.00 ±100%" in rows[2]
    assert "ebbcache / twemproxy" in rows[-1]
    assert "0.50 ±70%" in rows[-1]


def test_a_missing_twemproxy_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(proxy_rig.shutil, "which", lambda *_, **__: None)
    with pytest.raises(UserError, match="apt-get install nutcracker"):
        proxy_rig.find_program("nutcracker")
