import pytest

from tests.servers import key_on

NAMES = {b"key:%d" % number for number in range(200)}


@pytest.fixture
def client(proxy):
    client = proxy.client()
    client.mset(dict.fromkeys(NAMES, 1))
    return client


def test_scan_finds_every_key_with_cursors_of_64_bits(client):
    cursor, found = None, set()
    while cursor != 0:
        cursor, page = client.scan(cursor or 0)
        assert 0 <= cursor < 2**63
        found.update(page)
    assert found == NAMES


def test_scan_passes_its_options_on(client):
    client.rpush("list", 1)
    assert set(client.scan_iter(match="key:1?", count=7)) == {b"key:1%d" % n for n in range(10)}
    assert list(client.scan_iter(_type="list")) == [b"list"]


@pytest.mark.parametrize("cursor", ["junk", 2**64, "1.5"])
def test_a_bad_cursor_is_refused(proxy, cursor):
    assert proxy.wire().call("SCAN", cursor) == b"-ERR invalid cursor\r\n"


def test_keys_dbsize_and_info_cover_every_shard(client):
    assert sorted(client.keys()) == sorted(NAMES)
    assert client.dbsize() == client.info("keyspace")["db0"]["keys"] == 200


def test_randomkey_reaches_every_shard_and_skips_empty_ones(proxy):
    client = proxy.client()
    assert client.randomkey() is None
    stored = set()
    for shard in (2, 0, 1):
        client.set(key_on(shard, 3), 1)
        stored.add(key_on(shard, 3).encode())
        assert {client.randomkey() for _ in range(80)} == stored


def test_flushdb_empties_one_database_and_flushall_every_one(proxy, client):
    other = proxy.client(db=1)
    other.mset(dict.fromkeys(NAMES, 1))
    client.flushdb()
    assert (client.dbsize(), other.dbsize()) == (0, 200)
    client.flushall(asynchronous=True)
    assert other.dbsize() == 0
