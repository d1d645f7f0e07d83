import binascii
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebb_policy.slots import key_slot
from ebb_proxy.resp.buffer import InputBuffer
from ebb_proxy.resp.frame import encode
from ebb_proxy.resp.replies import ReplyScanner, elements, interleave, string_length, string_lengths
from ebb_proxy.resp.requests import RequestScanner
from ebb_proxy.resp.wire import ProtocolError, array
from tests.wire import command

REPLIES = [
    b"+OK\r\n",
    b"-ERR no\r\n",
    b":-5\r\n",
    b"$-1\r\n",
    b"$0\r\n\r\n",
    b"$4\r\n\r\n\r\n\r\n",
    b"*-1\r\n",
    b"*0\r\n",
    b"*2\r\n*1\r\n$1\r\na\r\n_\r\n",
    b"%1\r\n+k\r\n~2\r\n#t\r\n,1.5\r\n",
    b"|1\r\n+k\r\n+v\r\n(12\r\n",
    b"=7\r\ntxt:abc\r\n",
    b">2\r\n+a\r\n!1\r\nx\r\n",
]


def scan(make_next, data, cuts=()):
    buffer = InputBuffer()
    take = make_next(buffer)
    found = []
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    for start, stop in itertools.pairwise(edges):
        buffer.feed(data[start:stop])
        found += iter(take, None)
    return found


def requests(data, cuts=()):
    frames = scan(lambda buffer: RequestScanner(buffer, 100, 1000).next_frame, data, cuts)
    return [frame.arguments() for frame in frames]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.lists(st.binary(max_size=40), min_size=1, max_size=30)), st.lists(st.integers()))
def test_commands_parse_wherever_they_are_cut(commands, cuts):
    assert requests(b"".join(command(*words) for words in commands), cuts) == commands
    assert [encode(words).data for words in commands] == [command(*words) for words in commands]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(REPLIES)), st.lists(st.integers()))
def test_replies_parse_wherever_they_are_cut(replies, cuts):
    assert scan(lambda b: ReplyScanner(b).next_reply, b"".join(replies), cuts) == replies
    assert elements(b"*%d\r\n" % len(replies) + b"".join(replies)) == replies


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(REPLIES), st.integers(0, 2))))
def test_split_arrays_are_put_back_in_order(dealt):
    replies = [reply for reply, _ in dealt]
    places = [[at for at, (_, to) in enumerate(dealt, 1) if to == part] for part in range(3)]
    arrays = [array([replies[at - 1] for at in own]) for own in places]
    assert interleave(arrays, places) == array(replies)
    assert string_lengths(array(replies)) == list(map(string_length, replies))


def test_arrays_that_do_not_fit_their_places_are_refused():
    one = array([b":1\r\n"])
    with pytest.raises(ProtocolError, match="too few"):
        interleave([one], [[1, 2]])
    for places in ([[1], [1]], [[0], [1]], [[1], [3]]):
        with pytest.raises(IndexError):
            interleave([one, one], places)


@pytest.mark.parametrize("length", range(40))
def test_a_slot_is_the_crc16_of_a_key_of_any_length(length):
    key = bytes(range(255, 255 - length, -1))
    assert key_slot(key) == binascii.crc_hqx(key, 0) % 16384


def test_string_length_is_for_bulk_strings_only():
    assert [string_length(reply) for reply in REPLIES[:7]] == [-1, -1, -1, -1, 0, 4, -1]


def test_inline_commands_follow_the_quoting_of_redis_cli():
    data = b'\r\nSET  k "a b\\x41\\n"\r\n*0\r\nGET \'it\\\'s\' ""\n'
    assert requests(data, range(len(data))) == [[b"SET", b"k", b"a bA\n"], [b"GET", b"it's", b""]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*01\r\n", "invalid multibulk length"),
        (b"*101\r\n", "the limit is 100"),
        (b"*" + b"1" * 30, "invalid multibulk length"),
        (b"*1\r\n:1\r\n", "expected '\\$', got ':'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$+1\r\n", "invalid bulk length"),
        (b"*1\r\n$1001\r\n", "the limit is 1000"),
        (b"a " * 101 + b"\n", "the limit is 100"),
        (b"a" * 1001 + b"\n", "the limit is 1000"),
        (b"*1\r\n$1\r\nab\r\n", "CRLF"),
        (b'GET "a\r\n', "unbalanced quotes"),
        (b'GET "a"b\r\n', "unbalanced quotes"),
        (b"a" * 70_000, "too big inline"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_malformed_commands_name_their_fault(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        requests(data)


def test_a_part_of_a_command_keeps_each_value_with_its_key():
    frame = encode([b"MSET", b"a", b"1", b"b", b"2", b"c", b"3"])
    assert frame.select([1, 5], 2).data == command("MSET", "a", 1, "c", 3)


def test_slots_are_those_of_redis_cluster():
    assert key_slot(b"123456789") == 0x31C3
    assert key_slot(b"a{foo}b{bar}") == key_slot(b"foo") == 12182
    assert key_slot(b"{}foo") != key_slot(b"")
