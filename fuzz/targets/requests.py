"""Requests and frames, against a slow and strict parser."""

from collections.abc import Callable

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.slots import key_slot
from ebb_proxy.resp.buffer import InputBuffer
from ebb_proxy.resp.frame import encode
from ebb_proxy.resp.requests import RequestScanner
from ebb_proxy.resp.wire import ProtocolError
from fuzz.targets.streams import scan_however_cut, strict_integer

# The first byte says how to cut the stream, and the second sets the limits.
STREAMS = (
    b"\0\xff*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$0\r\n\r\n*1\r\n$4\r\nPING\r\n",
    b"\3\xff*0\r\n*-1\r\n\r\nSET \"a\\x41\\n\" 'b\\'c'\r\nGET k\n",
    b"\5\xff*7\r\n" + b"$2\r\nab\r\n" * 7 + b"*1\r\n$9223372036854775807\r\n",
    b"\1\2*2\r\n$1\r\na\r\n$2\r\nbc\r\nab c\r\n",
)
WORDS = (b"MSET\0{a}b\0-12\0c\x009223372036854775807", b"GET\0\"\\\r\n\0\0'" + b"\0k" * 24)
Parsed = tuple[bytes, list[bytes]]


def strict_encoding(arguments: list[bytes]) -> bytes:
    """A server accepts one spelling of a command, and this is it."""
    bulks = (b"$%d\r\n%b\r\n" % (len(argument), argument) for argument in arguments)
    return b"*%d\r\n%b" % (len(arguments), b"".join(bulks))


def leading_frames(stream: bytes, limit: int) -> list[list[bytes]]:
    """The commands up to the first that is inline, empty, malformed, cut short or too large."""
    frames: list[list[bytes]] = []
    while True:
        header, _, rest = stream.partition(b"\r\n")
        count = strict_integer(header[1:]) or 0
        if not 0 < count <= limit:
            return frames
        arguments = []
        for _ in range(count):
            header, _, rest = rest.partition(b"\r\n")
            length = strict_integer(header[1:])
            if length is None or not 0 <= length <= limit:
                return frames
            arguments.append(rest[:length])
            rest = rest[length + 2 :]
        if stream != strict_encoding(arguments) + rest:
            return frames
        frames.append(arguments)
        stream = rest


def scan(stream: bytes, cut: int, limit: int) -> tuple[list[Parsed], str | None]:
    def reader(buffer: InputBuffer) -> Callable[[], Parsed | None]:
        read = RequestScanner(buffer, limit, limit).next_frame
        return lambda: None if (frame := read()) is None else (frame.data, frame.arguments())

    return scan_however_cut(stream, cut, reader, ProtocolError)


def check_stream(data: bytes) -> None:
    if len(data) < 2:
        return
    stream, limit = data[2:], data[1] if data[1] < 128 else 2**63 - 1
    frames, _ = scan(stream, data[0], limit)
    for sent, arguments in frames:
        assert sent == strict_encoding(arguments)
        assert 0 < len(arguments) <= limit
        assert max(map(len, arguments)) <= limit
    expected = leading_frames(stream, limit)
    assert [arguments for _, arguments in frames[: len(expected)]] == expected


def check_inline(data: bytes) -> None:
    words = data.split(b"\0")
    escaped = (
        b"".join(b"\\x%02x" % byte if byte in b'\n"\\' else b"%c" % byte for byte in word)
        for word in words
    )
    line = b" ".join(b'"%b"' % word for word in escaped) + b"\r\n"
    assert scan(line, len(data), 2**20) == ([(strict_encoding(words), words)], None)


def check_frame(data: bytes) -> None:
    words = data.split(b"\0")
    frame, batch = encode(words), AccessBatch()
    assert (frame.data, frame.arguments()) == (strict_encoding(words), words)
    for index, word in enumerate(words):
        number = strict_integer(word)
        assert frame.integer(index, 7) == (7 if number is None else number)
        assert (frame.length(index), frame.slot(index)) == (len(word), key_slot(word))
        assert frame.is_word(index, words[0].lower()) == (word.lower() == words[0].lower())
        frame.record(index, batch, 0, Op.HIT, 0, 0, 0)
    assert batch.key_bytes == sum(map(len, words))
    step = 1 + len(data) % 2
    firsts = [byte % (len(words) + 2) - 1 for byte in words[-1][:8]]
    indexes = [0, *(first + offset for first in firsts for offset in range(step))]
    in_range = all(0 <= index < len(words) for index in indexes)
    try:
        part = frame.select(firsts, step)
    except IndexError:
        assert not in_range
    else:
        assert in_range
        chosen = [words[index] for index in indexes]
        assert (part.data, part.arguments()) == (strict_encoding(chosen), chosen)
        assert [part.slot(index) for index in range(part.count)] == list(map(key_slot, chosen))
