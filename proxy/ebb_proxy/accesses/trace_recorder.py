"""Records the proxy's traffic as a trace. The loop only queues; a thread hashes and writes."""

import asyncio
import logging
import os
import secrets
import tempfile
import threading
import time
from collections import deque
from hashlib import blake2b
from pathlib import Path

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.errors import UserError
from ebb_proxy.accesses.trace_file import HEADER, RECORD, SUFFIX, Kind
from ebb_proxy.settings import RecordSettings
from ebb_scaler.state.folder import StateFolder

log = logging.getLogger(__name__)

MAX_QUEUED_BYTES = 2**25
WRITE_EVERY_S = 0.1

_ACCESS_BYTES = 250  # a queued access in memory, less its key
# A write lets go of the interpreter lock, so the loop waits for no more than this many hashes.
_ROWS_PER_WRITE = 128
_SALT_FILE = "trace-salt"
_KINDS = {
    Op.HIT: Kind.HIT,
    Op.MISS: Kind.MISS,
    Op.UNSTORED: Kind.MISS,
    Op.WRITE: Kind.WRITE,
    Op.DROP: Kind.WRITE,
    Op.DELETE: Kind.DELETE,
}

_Access = tuple[float, Op, bytes, int, float, int]


class TraceRecorder:
    def __init__(self, settings: RecordSettings) -> None:
        self.recording = False
        self._settings = settings
        self._queue: deque[tuple[list[_Access], int]] = deque()
        # Each count has one thread that changes it, so none needs a lock.
        self._queued_bytes = self._taken_bytes = 0
        self._lost = 0
        self._room_bytes = 0
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    async def open(self, state: StateFolder) -> None:
        if self._settings.folder is None:
            return
        # The salt outlives a restart, so that a key has one hash in all of the files.
        if (salt := state.load(_SALT_FILE)) is None:
            await state.save(_SALT_FILE, salt := secrets.token_hex(32))
        folder = self._settings.folder.expanduser()
        try:
            state.file(_SALT_FILE).chmod(0o600)
            handle = self._create(folder)
        except OSError as error:
            raise UserError(f"record.folder {folder} cannot be written: {error.strerror}") from None
        if handle is None:
            log.warning("Not recording: the traces in %s have reached record.max_size", folder)
            return
        self.recording = True
        self._thread = threading.Thread(
            target=self._run, args=(handle, bytes.fromhex(salt)), name="trace", daemon=True
        )
        self._thread.start()

    async def close(self) -> None:
        self._closing.set()
        if self._thread is not None:
            await asyncio.to_thread(self._thread.join, 10)

    def add(self, batch: AccessBatch) -> None:
        if not self.recording:
            return
        held_bytes = batch.count * _ACCESS_BYTES + batch.key_bytes
        if self._queued_bytes - self._taken_bytes + held_bytes > MAX_QUEUED_BYTES:
            self._lost += batch.count
            return
        self._queued_bytes += held_bytes
        self._queue.append((batch.rows(), held_bytes))

    def _create(self, folder: Path) -> int | None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        used_bytes = sum(path.stat().st_size for path in folder.glob(f"*{SUFFIX}"))
        self._room_bytes = self._settings.max_size - used_bytes - len(HEADER)
        if self._room_bytes < RECORD.size:
            return None
        prefix = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime())
        handle, name = tempfile.mkstemp(SUFFIX, prefix, folder)
        os.write(handle, HEADER)
        log.info("Recording a trace in %s", name)
        return handle

    def _run(self, handle: int, salt: bytes) -> None:
        hasher = blake2b(key=salt, digest_size=8)
        told_lost = 0
        try:
            while self.recording:
                closing = self._closing.wait(WRITE_EVERY_S)
                records = []
                for _ in range(len(self._queue)):
                    accesses, held_bytes = self._queue.popleft()
                    for access in accesses:
                        records.append(_record(hasher, access))
                        if len(records) == _ROWS_PER_WRITE:
                            self._write(handle, records)
                    self._taken_bytes += held_bytes
                if lost := self._lost - told_lost:
                    records.append(RECORD.pack(0, 0, lost, 0, Kind.LOST))
                    told_lost += lost
                self._write(handle, records)
                if closing:
                    break
        except OSError as error:
            log.error("Recording stopped: %s", error.strerror)
        finally:
            self.recording = False
            self._queue.clear()
            os.close(handle)

    def _write(self, handle: int, records: list[bytes]) -> None:
        data = b"".join(records[: self._room_bytes // RECORD.size])
        records.clear()
        self._room_bytes -= len(data)
        while data:
            data = data[os.write(handle, data) :]
        if self.recording and self._room_bytes < RECORD.size:
            self.recording = False
            log.warning("Recording stopped: the traces have reached record.max_size")


def _record(salted: blake2b, access: _Access) -> bytes:
    at_s, op, key, size_bytes, ttl_s, db = access
    hasher = salted.copy()
    hasher.update(b"%d %b" % (db, key))
    kind = _KINDS.get(op, Kind.OTHER)
    return RECORD.pack(at_s, int.from_bytes(hasher.digest()), size_bytes, max(ttl_s, 0), kind)
