import pytest

from ebb_policy.batch import AccessBatch, Op
from ebb_proxy.accesses import trace_recorder
from ebb_proxy.accesses.trace_file import HEADER, RECORD
from ebb_proxy.settings import RecordSettings
from ebb_replay.traces import TraceError, open_trace
from ebb_scaler.state.folder import StateFolder
from tests.servers import wait_until


async def record(tmp_path, *batches, state_name="state", **settings):
    state = StateFolder(tmp_path / state_name)
    state.open()
    recorder = trace_recorder.TraceRecorder(RecordSettings(folder=tmp_path / "out", **settings))
    await recorder.open(state)
    for count in batches:
        batch = AccessBatch()
        for _ in range(count):
            batch.append(1, Op.HIT, b"k", 5)
        recorder.add(batch)
    await recorder.close()
    state.close()
    return list((tmp_path / "out").iterdir())


def test_a_recording_survives_a_kill_and_joins_misses_to_fills(start_proxy, tmp_path):
    proxy = start_proxy(record__folder=str(tmp_path))
    client = proxy.client()
    client.get("private")
    client.set("private", "x" * 70, ex=600)
    client.get("private")
    client.set("private", "x" * 9)
    client.incr("counter")
    client.delete("private")
    [path] = tmp_path.iterdir()
    wait_until(lambda: path.stat().st_size == len(HEADER) + 6 * RECORD.size)
    proxy.process.kill()
    assert b"private" not in path.read_bytes()
    path.write_bytes(path.read_bytes() + b"torn")
    trace = open_trace(path)
    [chunk] = trace
    assert chunk.ops.tolist() == [Op.READ, Op.READ, Op.WRITE, Op.DELETE]
    assert (chunk.size_bytes.tolist(), chunk.ttl_s.tolist()) == ([70, 70, 9, 0], [600, 0, 0, 0])
    assert len(chunk.keys.unique()) == 1
    assert list(trace.notes.values()) == [1, 1, 1]


async def test_hashes_last_as_long_as_the_state(tmp_path):
    for state_name in ("one", "one", "two"):
        paths = await record(tmp_path, 1, state_name=state_name)
    keys = [key for chunk in open_trace(*paths) for key in chunk.keys.to_pylist()]
    assert (len(keys), len(set(keys))) == (3, 2)


async def test_the_folder_stays_within_its_size_over_restarts(tmp_path):
    for _ in range(3):
        paths = await record(tmp_path, 20, max_size=1000)
    assert 1000 - RECORD.size < sum(path.stat().st_size for path in paths) <= 1000


async def test_what_the_queue_cannot_hold_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_recorder, "MAX_QUEUED_BYTES", 1000)
    trace = open_trace(*await record(tmp_path, 2, 50))
    assert (sum(map(len, trace)), list(trace.notes.values())) == (2, [50])


def test_a_newer_version_is_refused(tmp_path):
    (tmp_path / "t").write_bytes(HEADER.replace(b"1", b"2"))
    with pytest.raises(TraceError, match="this version"):
        list(open_trace(tmp_path / "t"))
