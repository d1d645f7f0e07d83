"""The input buffer, against plain bytes. Each pair of bytes is an operation and a count."""

from ebb_proxy.resp.buffer import InputBuffer

SEEDS = (bytes([0, 9, 1, 4, 0, 30, 2, 20, 0, 3, 1, 19, 0, 0, 1, 1]),)
_TEXT = bytes(range(256)) * 2


def check(data: bytes) -> None:
    buffer, model = InputBuffer(), b""
    for operation, count in zip(data[::2], data[1::2], strict=False):
        if operation % 3 == 0:
            chunk = _TEXT[operation : operation + count]
            buffer.feed(chunk)
            model += chunk
            continue
        count -= 1
        try:
            if operation % 3 == 1:
                assert buffer.take(count) == model[:count]
            else:
                buffer.skip(count)
        except IndexError:
            assert not 0 <= count <= len(model)
        else:
            assert 0 <= count <= len(model)
            model = model[count:]
    assert buffer.take(buffer.size) == model
