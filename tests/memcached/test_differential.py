"""Seeded commands get the same replies from ebbcache, pipelined, as from memcached one by one."""

import base64
import random
import re
import struct
import time

import pytest

from tests.memcached.peers import packet

KEYS = [b"key:%d" % number for number in range(10)] + [b"{tag}a", b"k" * 180]
# From 2**63 up, memcached 1.6.18 at times calls a counter non-numeric, so test_front.py has those.
NUMBERS = [0, 1, 7, 99, 10**10 - 1, 10**10, 2**53 + 1]
VALUES = [b"%d" % n for n in NUMBERS] + [b"", b"x", b"a\r\nb\0\xff", b" 12", b"3 x", b"-1", b"007"]
VALUES += [b"%d" % 2**64, b"y" * 3000]
FLAGS = [0, 0, 1, 2**31, 2**32 - 1]
LIVE = [0, 0, 1000, 2000, 2_592_000]
OVER = [2_592_001, -1]


@pytest.fixture(autouse=True)
def _with_a_date():
    """Taken for each test. Some 500 s later, `comparable` could round its two TTLs apart."""
    LIVE.append(int(time.time()) + 5000)
    yield
    LIVE.pop()


def classic(draw, key, cas):
    value, when = draw.choice(VALUES), draw.choice(LIVE * 2 + OVER)
    quiet = draw.choice([b"", b"", b"", b" noreply"])
    head = b"%b %d %d %d" % (key, draw.choice(FLAGS), when, len(value))
    keys = b" ".join(draw.choices(KEYS, k=draw.choice([1, 1, 5])))
    storage = (b"set", b"set", b"set", b"add", b"replace", b"append", b"prepend")
    choices = [b"%b %b%b\r\n%b" % (verb, head, quiet, value) for verb in storage]
    choices += [b"%b %b %d%b" % (v, key, draw.choice(NUMBERS), quiet) for v in (b"incr", b"decr")]
    choices += [b"get " + keys, b"gets " + keys, b"gats %d %b" % (draw.choice(LIVE), keys)]
    choices += [b"cas %b %d%b\r\n%b" % (head, cas, quiet, value), b"gat %d %b" % (when, key)]
    choices += [b"delete " + key + quiet, b"touch %b %d%b" % (key, when, quiet)]
    return b"flush_all" + quiet if draw.random() < 0.005 else draw.choice(choices)


def meta(draw, key, cas):
    def some(*flags):
        chosen = [flag for flag in (*flags, b"Oabc", b"q") if draw.random() < 0.3]
        # memcached 1.6.18 echoes some base64 keys as raw bytes.
        chosen += [b"k"] if key in KEYS and draw.random() < 0.3 else []
        return b" ".join(draw.sample(chosen, len(chosen)))

    if draw.random() < 0.2:
        return classic(draw, key, cas)
    if draw.random() < 0.15:
        key = base64.b64encode(b"\0 \n" + key[-1:]) + b" b"
    name, _, coded = key.partition(b" ")
    value, compare = draw.choice(VALUES), b"C%d" % cas
    ttl, create = b"T%d" % draw.choice(LIVE), b"N%d" % draw.choice(LIVE)
    flags, mode = b"F%d" % draw.choice(FLAGS), b"M%c" % draw.choice(b"SERAP")
    delta, initial = b"D%d" % draw.choice(NUMBERS), b"J%d" % draw.choice(NUMBERS)
    storing = some(b"c", ttl, flags, mode, compare, b"I")
    counting = some(
        b"v", b"t", b"c", create, delta, initial, compare, b"M%c" % draw.choice(b"I+D-")
    )
    return draw.choice(
        [
            b"mg %b %b" % (key, some(b"v", b"c", b"f", b"s", b"t", b"u", ttl, create, b"R1500")),
            b"mg %b v t f" % key,
            b"ms %b %d %b %b\r\n%b" % (name, len(value), coded, storing, value),
            b"md %b %b" % (key, some(b"I", ttl, compare)),
            b"ma %b %b" % (key, counting),
        ]
    )


def binary(draw, key, cas):
    value, when = draw.choice(VALUES), draw.choice([*LIVE, *LIVE, OVER[0]])
    cas = draw.choice([0, 0, cas])
    storing = struct.pack(">II", draw.choice(FLAGS), when)
    counting = struct.pack(">QQI", *draw.choices(NUMBERS, k=2), draw.choice([*LIVE, 2**32 - 1]))
    choices = [
        packet(draw.choice([0, 0x09, 0x0C, 0x0D]), key),
        packet(draw.choice([1, 1, 2, 3, 0x11, 0x12, 0x13]), key, value, storing, cas),
        packet(draw.choice([4, 0x14]), key, cas=cas),
        packet(draw.choice([5, 6, 0x15, 0x16]), key, b"", counting, cas),
        packet(draw.choice([0x0E, 0x0F, 0x19, 0x1A]), key, value, cas=cas),
        packet(draw.choice([0x1C, 0x1D, 0x1E, 0x23, 0x24]), key, b"", struct.pack(">I", when)),
        packet(0x55, b"", value),
        packet(draw.choice([8, 0x18])),
    ]
    return draw.choices(choices, [40, 60, 10, 30, 15, 15, 2, 1])[0]


def comparable(reply):
    if isinstance(reply, list):
        return [(*fields, bool(cas)) for *fields, cas in reply]
    reply = re.sub(rb"(VALUE \S+ \d+ \d+) \d+", rb"\1 CAS", reply)
    reply = re.sub(rb" c[1-9]\d*", b" cCAS", reply)
    return re.sub(rb" t(\d+)", lambda ttl: b" t%d" % round(int(ttl[1]) / 1000), reply)


def tokens(peer):
    found = re.findall(rb"VALUE (\S+) \d+ \d+ (\d+)", peer.say(b"gets " + b" ".join(KEYS)))
    return dict.fromkeys(KEYS, 2**62) | {key: int(cas) for key, cas in found}


class Pair:
    def __init__(self, connect, proxy, memcached, dialect):
        self.dialect = dialect
        self.draw = random.Random(dialect.__name__)
        self.watchers = [connect(proxy), connect(memcached)]
        peers = [connect(proxy), connect(memcached)]
        self.ours, self.theirs = (peer.binary if dialect is binary else peer.text for peer in peers)
        for watcher in self.watchers:
            assert watcher.say(b"flush_all") == b"OK\r\n"

    def compare_batch(self):
        seeds = [(self.draw.random(), self.draw.choice(KEYS)) for _ in range(30)]
        ours, theirs = (
            [self.dialect(random.Random(seed), key, cas[key] or 1) for seed, key in seeds]
            for cas in map(tokens, self.watchers)
        )
        for request, reply in zip(theirs, self.ours(ours), strict=True):
            wanted = self.theirs([request])[0]
            assert comparable(reply) == comparable(wanted), request[:300]


@pytest.mark.parametrize("dialect", [classic, meta, binary])
def test_replies_match(connect, proxy, memcached, dialect):
    pair = Pair(connect, proxy, memcached, dialect)
    for _ in range(100):
        pair.compare_batch()


def test_replies_match_during_resizes(connect, start_proxy, memcached):
    proxy = start_proxy(pool__max_instances=3, limits__wide_cas=True)
    control = proxy.wire()
    # Ballast that no flush_all removes, so that each move takes a while.
    proxy.client().mset({f"ballast:{number}": "x" for number in range(3000)})
    for dialect in (classic, meta, binary):
        pair = Pair(connect, proxy, memcached, dialect)
        # A resize can be over before the first batch, so go on until each direction has met one.
        met = set()
        while met != {3, 1}:
            for count in (3, 1):
                pair.compare_batch()
                assert control.call("EBB", "SCALE", count) == b"+OK\r\n"
                while proxy.status()["resizing"]:
                    pair.compare_batch()
                    met.add(count)
    assert proxy.client().dbsize() >= 3000


LARGEST = 2**20 - 60
ODD_INPUT = [
    *b"|get|GET a|bogus a|set a 0 0|set a x 0 1\r\nv|set a 0 x 1\r\nv|set a 0 0 -1".split(b"|"),
    *b"set a -1 0 1\r\nv|set a 0 0 1\r\nvvv|set a 0 0 3\r\nv\r\n".split(b"|"),
    *b"set a 0 0 1 noreply\r\nvvv|set a 0 0 1 b c\r\nv|set  a  +1 00 1 \r\nv".split(b"|"),
    *b"set a 0 0 1\nv|cas a 0 0 1\r\nv|cas a 0 0 1 x\r\nv|set a x 0 1 noreply\r\nv".split(b"|"),
    *b"incr a|incr a -1|incr a x|incr a 18446744073709551616|incr a x noreply|delete".split(b"|"),
    *b"delete a 0|delete noreply|delete a 5|delete a 0 noreply|delete a b c d".split(b"|"),
    *b"touch a|touch a x|gat|gat 10|gat x a|flush_all x|flush_all 0|verbosity".split(b"|"),
    *b"verbosity 0|verbosity x|verbosity 0 noreply|stats bogus|stats reset|mg".split(b"|"),
    *b"mg a v v|mg a !|mg a Tx|mg !!!! b|mg a v Lpath Pproxy|ms|ms a|ms a x".split(b"|"),
    *b"ms a 1 !\r\nv|ms a 1 MX\r\nv|ms a 1 MSS\r\nv|ms a 1 Fx\r\nv|ms a 1 Cx\r\nv".split(b"|"),
    *b"ms a 1\r\nvvv|md|md a !|ma|ma a Dx|ma a MX|me|me missing|mx a".split(b"|"),
    b"mg a O" + b"o" * 40,
    b"get a " + b"k" * 251,
    b"get " + b"k" * 250,
    b"get " + b"missing " * 5000 + b"a",
    b"set %b 0 0 1\r\nv" % (b"k" * 251),
    *(b"%b %b 0" % (verb, b"k" * 251) for verb in (b"incr", b"touch", b"delete", b"mg")),
    *(
        b"%b\r\n%b" % (line % size, b"v" * size)
        for size in (LARGEST, LARGEST + 1)
        for line in (b"set a 0 0 %d", b"set a 1 0 %d noreply", b"append a 0 0 %d", b"ms a %d")
    ),
]


def test_odd_input_leaves_the_stream_in_step(connect, proxy, memcached):
    ours, theirs = connect(proxy), connect(memcached)
    differences = {}
    for request in ODD_INPUT:
        requests = [b"set a 0 0 1\r\n5", request, b"mg a s f"]
        if (got := ours.text(requests)) != (wanted := [theirs.say(each) for each in requests]):
            differences[request[:40]] = (got[1:], wanted[1:])
    assert not differences


def test_oversized_binary_values_leave_the_stream_in_step(connect, proxy, memcached):
    requests = []
    for opcode, extras in ((1, bytes(8)), (0x11, bytes(8)), (3, bytes(8)), (0x0E, b"")):
        for size in (LARGEST + 1, 2**21):
            requests += [packet(1, b"a", b"old", bytes(8))]
            requests += [packet(opcode, b"a", bytes(size), extras), packet(0, b"a")]
    ours, theirs = (connect(server).binary(requests) for server in (proxy, memcached))
    assert list(map(comparable, ours)) == list(map(comparable, theirs))


@pytest.mark.parametrize(
    "request_bytes",
    [packet(0), packet(1, b"a"), packet(0, b"k" * 251), packet(0x0A) + bytes(24), packet(7)],
    ids=["no key", "no extras", "long key", "bad magic", "quit"],
)
def test_the_same_binary_requests_end_the_connection(connect, proxy, memcached, request_bytes):
    ours, theirs = (connect(server).until_closed(request_bytes) for server in (proxy, memcached))
    assert ours == theirs
