from types import SimpleNamespace

import pytest

from ebb_policy.settings import Prices
from ebb_scaler.billing.ledger import Ledger

GB_HOUR = 1e9 * 3600


def meter(stored=0, ghosts=0, miss_cost=0):
    return SimpleNamespace(
        stored_byte_seconds=stored * GB_HOUR,
        ghost_byte_seconds=ghosts * GB_HOUR,
        miss_cost=miss_cost,
        write_cost=0,
    )


def test_instances_are_paid_for_whatever_they_hold():
    ledger = Ledger(Prices(billing="instance", memory_gb_hour=2), 10**9)
    ledger.accrue(1000, 5, meter())
    ledger.accrue(4600, 3, meter(stored=0.1))
    ledger.accrue(8200, 1, meter(stored=0.2, ghosts=0.25, miss_cost=7))
    assert (ledger.elapsed_s, ledger.instance_seconds) == (7200, 4 * 3600)
    costs = ledger.ghost_cost, ledger.memory_cost, ledger.total_cost
    assert costs == pytest.approx((0.5, 8.5, 15.5))


def test_usage_is_billed_at_the_size_factor_of_its_time():
    ledger = Ledger(Prices(billing="usage", memory_gb_hour=1), 10**9)
    ledger.accrue(0, 8, meter())
    ledger.accrue(3600, 8, meter(stored=1), size_factor=2)
    ledger.accrue(7200, 8, meter(stored=2), size_factor=3, unmanaged_bytes=5e8)
    assert ledger.memory_cost == pytest.approx(2 + 3 + 0.5)


def test_a_clock_that_steps_back_bills_nothing_twice():
    ledger = Ledger(Prices(), 10**9)
    for now_s in (0, 100, 40, 120):
        ledger.accrue(now_s, 1, meter())
    assert ledger.instance_seconds == 120
