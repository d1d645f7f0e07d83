"""What a key may hold, given the replies so far. It knows nothing of sockets or pools.

A key has one writer, so its history is a sequence. Its state is None, or the numbers written to
it (in whatever form its type takes) and its expiry. After an error a write may or may not have
happened, so the model keeps a set of states, and each reply strikes out those it contradicts.
"""

from collections.abc import Callable
from dataclasses import dataclass

APPEND_SCRIPT = (
    "local old = redis.call('GET', KEYS[1]); redis.call('APPEND', KEYS[1], ARGV[1]); return old"
)
_FAR_FUTURE_MS = 4 * 10**12
_EXPIRY_STEP_MS = 100_000
_MOST_DOUBT = 4


class Error(bytes):
    """An error reply."""


NO_REPLY = Error(b"the connection was lost")


# Steps take a state, and return the next with the reply that goes with it.


def read(state):
    return state, state[0] if state else ()


def exists(state):
    return state, int(state is not None)


def expiry(state):
    return state, state[1] if state else -2


def delete(state):
    return None, int(state is not None)


def take(state):
    return None, read(state)[1]


def flush(state):
    return None, b"OK"


def pop(state):
    numbers, at_ms = state or ((), -1)
    return (numbers[1:], at_ms) if numbers[1:] else None, numbers[:1]


def put(number, at_ms=-1):
    return lambda state: (((number,), at_ms), b"OK")


def expire(at_ms):
    return lambda state: (state and (state[0], at_ms), int(state is not None))


def add(number, reply):
    def step(state):
        numbers, at_ms = state or ((), -1)
        return ((*numbers, number), at_ms), reply(numbers)

    return step


def _in_string(reply):
    return tuple(map(int, (reply or b"").split(b",")[:-1]))


def _in_order(reply):
    return tuple(map(int, reply))


def _in_set(reply):
    return tuple(sorted(map(int, reply)))


def _in_stream(reply):
    return tuple(int(fields[1]) for _, fields in reply)


# For each type: the command that adds a number, its reply, the command that reads, its decoder.
TYPES = {
    "list": ("RPUSH {k} {n}", lambda old, n: len(old) + 1, "LRANGE {k} 0 -1", _in_order),
    "hash": ("HSET {k} {n} {n}", lambda old, n: 1, "HVALS {k}", _in_set),
    "set": ("SADD {k} {n}", lambda old, n: 1, "SMEMBERS {k}", _in_set),
    "zset": ("ZADD {k} {n} {n}", lambda old, n: 1, "ZRANGE {k} 0 -1", _in_order),
    "stream": ("XADD {k} {n}-1 n {n}", lambda old, n: b"%d-1" % n, "XRANGE {k} - +", _in_stream),
    "string": ("APPEND {k} {n:07},", lambda old, n: 8 * len(old) + 8, "GET {k}", _in_string),
}


@dataclass
class Operation:
    line: str
    steps: dict[str, Callable]
    decode: Callable = lambda reply: reply
    merged: str = "same"
    """How the keys' replies make one: they are the `same`, a `list`, or a `sum`."""


class Model:
    def __init__(self, random, prefix, keys_per_type, script_sha, expiry_drifts=False):
        """MIGRATE sends the time left, so a key that it moves expires a little later."""
        self._precision_ms = _EXPIRY_STEP_MS if expiry_drifts else 1
        self.keys = [f"{kind}:{prefix}{n}" for kind in TYPES for n in range(keys_per_type)]
        self._strings = self.keys[-keys_per_type:]
        self._states = {key: {None} for key in self.keys}
        self._random = random
        self._sha = script_sha
        self._number = 0

    def read(self, key):
        *_, line, decode = TYPES[key.partition(":")[0]]
        return Operation(line.format(k=key), {key: read}, decode)

    def flush(self):
        return Operation("FLUSHDB", dict.fromkeys(self.keys, flush))

    def operation(self, key):
        if len(self._states[key]) > _MOST_DOUBT:
            return self.read(key)
        self._number = n = self._number + 1
        kind, at_ms = key.partition(":")[0], _FAR_FUTURE_MS + n * _EXPIRY_STEP_MS
        line, reply, *_ = TYPES[kind]
        grow = Operation(line.format(k=key, n=n), {key: add(n, lambda old: reply(old, n))})
        choices = [grow, grow, grow, self.read(key), self.read(key), self._split(n)]
        choices += [
            Operation(f"DEL {key}", {key: delete}),
            Operation(f"PEXPIREAT {key} {at_ms}", {key: expire(at_ms)}),
            Operation(f"PEXPIRETIME {key}", {key: expiry}, self._rounded),
        ]
        if kind == "list":
            choices.append(Operation(f"LPOP {key}", {key: pop}, lambda r: (int(r),) if r else ()))
        if kind == "string":
            script = f"EVALSHA {self._sha} 1 {key} {n:07},"
            choices += [
                Operation(f"SET {key} {n:07},", {key: put(n)}),
                Operation(f"SET {key} {n:07}, PXAT {at_ms}", {key: put(n, at_ms)}),
                Operation(f"GETDEL {key}", {key: take}, _in_string),
                Operation(script, {key: add(n, lambda old: old)}, _in_string),
            ]
        return self._random.choice(choices)

    def _rounded(self, at_ms):
        return at_ms if at_ms < 0 else round(at_ms / self._precision_ms) * self._precision_ms

    def _split(self, n):
        name = self._random.choice(["MGET", "MGET", "MSET", "EXISTS", "UNLINK"])
        keys = self._random.sample(self._strings if name[0] == "M" else self.keys, 3)
        if name == "MSET":
            line = " ".join(f"{key} {n:07}," for key in keys)
            return Operation(f"MSET {line}", dict.fromkeys(keys, put(n)))
        line = " ".join([name, *keys])
        if name == "MGET":
            steps = dict.fromkeys(keys, read)
            return Operation(line, steps, lambda reply: list(map(_in_string, reply)), "list")
        step = exists if name == "EXISTS" else delete
        return Operation(line, dict.fromkeys(keys, step), merged="sum")

    def check(self, operation, reply, keys_may_be_lost):
        """Take in a reply. If no server could have given it, say why."""
        lost = {None} if keys_may_be_lost else set()
        before = {key: self._states[key] for key in operation.steps}
        outcomes = {
            key: set(map(step, before[key] | lost)) for key, step in operation.steps.items()
        }
        right = True
        if not isinstance(reply, Error):
            reply = operation.decode(reply)
        if operation.merged == "sum" and not isinstance(reply, Error):
            counts = [[count for _, count in each] for each in outcomes.values()]
            right = sum(map(min, counts)) <= reply <= sum(map(max, counts))
        for index, (key, possible) in enumerate(outcomes.items()):
            states = {state for state, _ in possible}
            if isinstance(reply, Error):
                states |= before[key]
            elif operation.merged != "sum":
                part = reply[index] if operation.merged == "list" else reply
                fitting = {state for state, expected in possible if expected == part}
                right &= bool(fitting)
                states = fitting or states
            self._states[key] = states
        return None if right else f"{operation.line} gave {reply!r} when the keys held {before}"
