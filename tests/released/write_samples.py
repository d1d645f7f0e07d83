"""Wrote `format1`, with the code of commit 0c6b461. Those samples are never written again.

To sample a later format, run this from the root of a built checkout of its release:

    PYTHONPATH=. .venv/bin/python path/to/write_samples.py NEW_FOLDER
"""

import json
import random
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from tests.cluster.rig import Cluster
from tests.memcached.peers import Peer
from tests.servers import Proxy, Server, wait_until

OUT = Path(sys.argv[1])
KEYS = [f"k{number}" for number in range(40)]
PRICES = {"memory_gb_hour": 3.6, "miss": 1e-5, "write": 1e-6}
running = ExitStack()


def start(kind, *arguments, **keywords):
    started = kind(running.enter_context(tempfile.TemporaryDirectory()), *arguments, **keywords)
    running.callback(started.stop)
    return started


def place(name):
    (OUT / name).parent.mkdir(parents=True, exist_ok=True)
    return OUT / name


def note(name, data):
    place(name).write_text(json.dumps(data, indent=1) + "\n")


def state_of(proxy):
    return proxy.log_path.parent / "state"


def keep(proxy, name, folder):
    shutil.copyfile(state_of(proxy) / name, place(f"{folder}/{name}"))


def static(servers):
    return {"provisioner": "static", "addresses": [server.url for server in servers]}


def use_every_kind_of_access(client):
    client.get("page")
    client.set("page", "x" * 70, ex=600)
    client.get("page")
    client.set("page", "x" * 9)
    client.set("lock", "held", nx=True)
    client.expire("lock", 50)
    client.delete("page")


def pools():
    servers = [start(Server) for _ in range(3)]
    config = Path(running.enter_context(tempfile.TemporaryDirectory())) / "config.json"
    config.write_text(json.dumps({"pool": static(servers[:2])}))
    proxy = start(Proxy, "--config", config)

    def sample(folder):
        keep(proxy, "pool.json", folder)
        held = {s.url[8:]: sorted(map(bytes.decode, s.client().keys())) for s in servers}
        note(f"{folder}/servers.json", {name: keys for name, keys in held.items() if keys})

    proxy.client().mset({key: key for key in KEYS})
    sample("pool-settled")
    # Without SCAN only the keys that are asked for move, so the move stays half done.
    for server in servers[:2]:
        server.wire().call("ACL", "SETUSER", "default", "-scan")
    config.write_text(json.dumps({"pool": static(servers)}))
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: proxy.client().mget(KEYS[:20]) and servers[2].client().dbsize())
    proxy.process.kill()
    sample("pool-moving")


def learning():
    for policy in ("adaptive", "sa-ttl", "sa-ski"):
        proxy, draw = (
            start(Proxy, clock="replay", prices=PRICES, policy__name=policy),
            random.Random(1),
        )
        client = proxy.client()
        for minute in range(200):
            client.execute_command("EBB", "CLOCK", 60 * minute)
            names = [f"k{int(2000 ** draw.random())}" for _ in range(50)]
            missed = [n for n, found in zip(names, client.mget(names), strict=True) if not found]
            client.mset(dict.fromkeys([*missed, "k1"], "x" * 10_000))
        status = proxy.status()
        proxy.stop()
        keep(proxy, "policy.json", policy)
        if policy == "adaptive":
            keep(proxy, "ledger.json", "ledger")
            shown = ("cost", "elapsed_s", "instance_seconds", "estimated_managed_cost")
            baselines = {name: each["cost"] for name, each in status["estimated_baselines"].items()}
            note("ledger/status.json", {name: status[name] for name in shown} | baselines)


def tree():
    trace = Path(running.enter_context(tempfile.TemporaryDirectory())) / "trace.csv"
    keys = (f"hot{row % 40}" if row % 2 else f"once{row}" for row in range(4000))
    trace.write_text(
        "time,key,size\n" + "".join(f"{5 * n},{k},10000\n" for n, k in enumerate(keys))
    )
    command = [sys.executable, "-m", "ebbcache", "train", trace, "-o", place("tree.json")]
    subprocess.run([*command, f"--set=prices={json.dumps(PRICES)}"], check=True)


def recording():
    folder = Path(running.enter_context(tempfile.TemporaryDirectory()))
    proxy = start(Proxy, record__folder=str(folder))
    use_every_kind_of_access(proxy.client())
    proxy.stop()
    keep(proxy, "trace-salt.json", "recording")
    shutil.copyfile(next(folder.iterdir()), place("recording/sample.ebbtrace"))


def memcached():
    writes = {
        "plain": ["set plain 4294967295 0 5\r\nhello"],
        "empty": ["set empty 0 0 0\r\n"],
        "appended": ["set appended 7 0 1\r\na", "append appended 0 0 1\r\nb"],
        "counter": ["set counter 0 0 1\r\n9", "incr counter 3"],
        "own-token": ["ms own-token 2 E77\r\nhi"],
        "stale": ["set stale 0 0 3\r\nold", "md stale I"],
        "fetched": ["set fetched 0 0 1\r\nv", "mg fetched v"],
    }
    items = []
    for wide_cas in (False, True):
        proxy = start(Proxy, limits__wide_cas=wide_cas)
        with closing(Peer(proxy.ports["memcached"])) as peer:
            for key, requests in writes.items():
                peer.text([request.encode() for request in requests])
                stored, request = proxy.client().get(f"~mc:{key}"), f"mg {key} v f c s h"
                items.append({"wide_cas": wide_cas, "key": f"~mc:{key}", "hex": stored.hex()})
                items[-1] |= {"request": request, "reply": peer.say(request.encode()).decode()}
    note("memcached.json", items)


def cluster():
    nodes = start(Cluster, 2, spares=1, timeout_ms=15_000)
    pool, inbox = static(nodes.nodes), "{ebbcache}:inbox"
    client = start(Proxy, "--role", "proxy", pool=pool).client(protocol=2)
    use_every_kind_of_access(client)
    wait_until(lambda: sum(int(entry[b"requests"]) for _, entry in client.xrange(inbox)) >= 7)
    entries = [{k.decode(): v.hex() for k, v in entry.items()} for _, entry in client.xrange(inbox)]
    # The one change to what was written: a proxy's name begins with its host's.
    note("stream/inbox.json", [entry | {"from": b"localhost-1".hex()} for entry in entries])

    client.mset({key: key for key in KEYS})
    nodes.nodes[0].call("ACL", "SETUSER", "default", "-migrate")
    scaler = start(Proxy, pool=pool | {"reshard": True, "min_instances": 2}, prices=PRICES)
    wait_until(lambda: scaler.status()["misses"])
    scaler.wire().call("EBB", "SCALE", 3)
    wait_until(lambda: (state_of(scaler) / "reshard.json").exists())
    keep(scaler, "reshard.json", "reshard")
    for name in ("ledger", "plan"):
        place(f"handover/{name}.json").write_bytes(client.get(f"{{ebbcache}}:{name}"))


with running:
    for write in (pools, learning, tree, recording, memcached, cluster):
        write()
