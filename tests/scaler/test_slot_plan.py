from collections import Counter

from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.pool.slot_plan import assign_slots


def test_each_resize_is_even_and_moves_the_fewest_slots():
    owners = assign_slots([0])
    for count in (4, 2, 5, 7, 6, 100, 3, 1):
        before, owners = owners, assign_slots(range(count), owners)
        held, holding = Counter(before), Counter(owners)
        assert set(holding) == set(range(count))
        assert max(holding.values()) - min(holding.values()) <= 1
        moved = sum(old != new for old, new in zip(before, owners, strict=True))
        assert moved == (held - holding).total()
        assert moved <= SLOT_COUNT * (1 - min(len(held), count) / max(len(held), count)) + count
        assert owners[0] == 0
