"""The fuzz targets on seeded mutations, in the normal build."""

import random

import pytest

from fuzz.targets import TARGETS

TOKENS = (b"\r\n", b"\0", b" ", b"-1", b"0", b"9" * 19, *(b"%c" % c for c in b"*$%|\"'\\[]^-{}"))


def mutated(draw, seeds):
    data = bytearray(draw.choice(seeds))
    for _ in range(draw.randrange(1, 5)):
        at = draw.randrange(len(data) + 1)
        pieces = (b"", draw.randbytes(1), draw.choice(TOKENS), draw.choice(seeds)[at:])
        data[at : at + draw.randrange(3)] = draw.choice(pieces)
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_the_target_agrees_with_its_oracle(name):
    target, draw = TARGETS[name], random.Random(name)
    for data in (b"", *target.seeds, *(mutated(draw, target.seeds) for _ in range(4000))):
        try:
            target.check(data)
        except Exception as error:
            error.add_note(f"input: {data!r}")
            raise
