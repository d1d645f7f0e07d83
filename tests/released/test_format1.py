"""What commit 0c6b461 stored must open whole, in every later version."""

import base64
import json
import shutil
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from ebb_policy import tree_model
from ebb_policy.batch import AccessBatch, Op
from ebb_proxy.scaler_link.packing import Unpacker
from ebb_replay.traces import open_trace
from tests.cluster.rig import Cluster
from tests.memcached.peers import Peer
from tests.servers import wait_until

SAMPLES = Path(__file__).parent / "format1"
PRICES = {"memory_gb_hour": 3.6, "miss": 1e-5, "write": 1e-6}
_CURVE_BYTES = 324


def read(path):
    return json.loads((SAMPLES / path).read_text())


@pytest.fixture
def serve_from(start_proxy, tmp_path):
    """Starts ebbcache on a copy of a folder of samples."""

    def start(folder, **settings):
        shutil.copytree(SAMPLES / folder, tmp_path / "state")
        return start_proxy(state_dir=str(tmp_path / "state"), **settings)

    return start


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path, 2, spares=1, timeout_ms=15_000)
    cluster.pool = {"provisioner": "static", "addresses": [node.url for node in cluster.nodes]}
    yield cluster
    cluster.stop()


@pytest.mark.parametrize("folder", ["pool-settled", "pool-moving"])
def test_a_slot_map_finds_every_key(start_server, start_proxy, tmp_path, folder):
    saved, held = read(f"{folder}/pool.json"), read(f"{folder}/servers.json")
    servers = {name: start_server() for name in held}
    text = json.dumps(saved["data"], sort_keys=True)
    assert zlib.crc32(text.encode()) == saved["crc32"]
    # The sample's ports may be in use here, so they alone are changed.
    for name, server in servers.items():
        server.client().mset({key: key for key in held[name]})
        text = text.replace(name, f"127.0.0.1:{server.port}")
    saved |= {"crc32": zlib.crc32(text.encode()), "data": json.loads(text)}
    (tmp_path / "pool.json").write_text(json.dumps(saved))

    # In another order, so that only the file can tell where the keys are.
    pool = {"provisioner": "static", "addresses": [each.url for each in servers.values()][::-1]}
    proxy = start_proxy(state_dir=str(tmp_path), pool=pool)
    wait_until(lambda: not proxy.status()["resizing"])
    keys = [key.encode() for each in held.values() for key in each]
    assert proxy.client().mget(keys) == keys
    assert sum(each.client().dbsize() for each in servers.values()) == len(keys) == 40
    assert bool(proxy.status()["proxy"]["moved_keys"]) == (folder == "pool-moving")
    upgraded = json.loads((tmp_path / "pool.json").read_text())
    assert upgraded["format"] == 4
    run_ids = {each.client().info()["run_id"] for each in servers.values()}
    assert {each["run_id"] for each in upgraded["data"]["instances"]} == run_ids


def test_a_ledger_gives_the_same_bill(serve_from):
    status = serve_from("ledger", clock="replay", prices=PRICES, baseline__memory="1GB").status()
    status |= {name: each["cost"] for name, each in status["estimated_baselines"].items()}
    for name, figure in read("ledger/status.json").items():
        assert status[name] == pytest.approx(figure), name


def comparable(learned):
    """The order of curves is free, and the built-in classes are new."""
    learned["classes"] = [each for each in learned["classes"] if not each[0].startswith("builtin:")]
    curves = base64.b64decode(learned["state"].pop("curves", ""))
    starts = range(0, len(curves), _CURVE_BYTES)
    return learned, {curves[at : at + _CURVE_BYTES] for at in starts}


@pytest.mark.parametrize("policy", ["adaptive", "sa-ttl", "sa-ski"])
def test_a_policy_keeps_all_that_it_learned(serve_from, tmp_path, policy):
    proxy = serve_from(policy, clock="replay", prices=PRICES, policy__name=policy)
    path = tmp_path / "state/policy.json"
    copied = path.stat().st_ino
    wait_until(lambda: path.stat().st_ino != copied)
    assert "damaged" not in proxy.log
    saved_again = json.loads(path.read_text())["data"]
    assert comparable(saved_again) == comparable(read(f"{policy}/policy.json")["data"])


def test_a_reshard_is_finished(serve_from, cluster):
    proxy = serve_from("reshard", pool=cluster.pool | {"reshard": True, "min_instances": 2})
    wait_until(lambda: not proxy.status()["resizing"], 120)
    assert sorted(node.topology().myself.slot_count for node in cluster.nodes) == [5461, 5461, 5462]


def test_a_scaler_takes_over_the_bill_and_the_plan(start_proxy, cluster):
    pool = cluster.pool | {"reshard": True, "min_instances": 2}
    client = start_proxy("--role", "proxy", pool=pool).client()
    for name in ("ledger", "plan"):
        client.set(f"{{ebbcache}}:{name}", (SAMPLES / f"handover/{name}.json").read_bytes())
    status = start_proxy("--role", "scaler", pool=pool, clock="replay").status()
    paid = read("handover/ledger.json")["data"]["paid"]
    assert status["pinned_instances"] == 3
    for part in ("memory", "miss", "write"):
        assert status["cost"][part] == pytest.approx(paid[f"{part}_cost"])


def test_a_tree_keeps_every_node():
    tree = tree_model.from_json((SAMPLES / "tree.json").read_bytes())
    assert tree.model_dump() == read("tree.json")["tree"]
    assert (tree.feature, tree.then.breakevens, tree.otherwise.breakevens) == ("requests", 0, 1)


def test_a_recording_gives_every_access():
    trace = open_trace(SAMPLES / "recording/sample.ebbtrace")
    [chunk] = trace
    assert chunk.ops.tolist() == [Op.READ, Op.READ, Op.WRITE, Op.DELETE]
    assert (chunk.size_bytes.tolist(), chunk.ttl_s.tolist()) == ([70, 70, 9, 0], [600, 0, 0, 0])
    assert len(chunk.keys.unique()) == 1
    # The fill is joined to its miss, and the lock's two accesses are left out.
    assert sorted(trace.notes.values()) == [1, 2]


def test_a_salt_gives_a_key_the_same_hash(serve_from, tmp_path):
    proxy = serve_from("recording", record__folder=str(tmp_path / "out"))
    proxy.client().get("page")
    proxy.client().set("page", "x")
    proxy.stop()
    [new] = open_trace(*(tmp_path / "out").iterdir())
    [old] = open_trace(SAMPLES / "recording/sample.ebbtrace")
    assert new.keys[0] == old.keys[0]


@pytest.mark.parametrize("wide_cas", [False, True])
def test_memcached_items_give_the_same_replies(start_proxy, wide_cas):
    proxy = start_proxy(limits__wide_cas=wide_cas)
    items = [item for item in read("memcached.json") if item["wide_cas"] == wide_cas]
    proxy.client().mset({item["key"]: bytes.fromhex(item["hex"]) for item in items})
    with closing(Peer(proxy.ports["memcached"])) as peer:
        replies = peer.text([item["request"].encode() for item in items])
    assert replies == [item["reply"].encode() for item in items]


def inbox():
    entries = read("stream/inbox.json")
    return [{name: bytes.fromhex(value) for name, value in each.items()} for each in entries]


def test_the_access_stream_gives_every_access():
    heard = AccessBatch()
    Unpacker().unpack(b"".join(entry["accesses"] for entry in inbox()), heard, 0)
    assert [row[1:] for row in heard.rows()] == [
        (Op.MISS, b"page", 0, 0, 0),
        (Op.WRITE, b"page", 70, 600, 0),
        (Op.HIT, b"page", 70, 0, 0),
        (Op.WRITE, b"page", 9, 0, 0),
        (Op.PIN, b"lock", 4, 0, 0),
        (Op.EXPIRE, b"lock", 0, 50, 0),
        (Op.DELETE, b"page", 0, 0, 0),
        (Op.TOUCH, b"{ebbcache}:inbox", 0, 0, 0),
    ]


def test_a_scaler_bills_the_access_stream(start_proxy, cluster):
    proxy = start_proxy(pool=cluster.pool)
    for entry in inbox():
        proxy.client().xadd("{ebbcache}:inbox", entry)
    wait_until(lambda: proxy.status()["hits"])
    assert [proxy.status()[name] for name in ("hits", "misses", "write_hits")] == [1, 1, 1]
