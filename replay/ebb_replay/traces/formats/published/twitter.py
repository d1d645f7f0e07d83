"""Twitter's cache traces: time, key, key size, value size, client, operation, TTL."""

import re

from ebb_replay.traces.files.source import Source
from ebb_replay.traces.tables.columns import Schema, normal
from ebb_replay.traces.tables.delimited import first_lines, has_rows, table_format

_ROW = r"0,.+,0,0,[^,]*,(gets?|set|add|replace|cas|append|prepend|delete|incr|decr),0"
_HEADER = re.compile(r"time\w*,\w*key,key_size,value_size,client\w*,op\w*,ttl,?")
_NUMBERS = {"time": "1", "key": "2", "key_size": "3", "size": "4", "op": "6", "ttl": "7"}


def _detect(source: Source) -> bool:
    headers = (",".join(map(normal, line.cells)) for line in first_lines(source))
    return has_rows(_ROW)(source) or any(map(_HEADER.fullmatch, headers))


FORMAT = table_format(
    _detect,
    Schema({role: (n,) for role, n in _NUMBERS.items()}, zero_is_miss=True, unquoted_width=7),
)
