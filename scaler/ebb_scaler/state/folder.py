"""The files in `state_dir`. Each is versioned, checksummed and replaced atomically."""

import asyncio
import contextlib
import fcntl
import json
import os
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

from ebb_policy.errors import UserError

FORMAT = 1
# The files whose format has moved on.
FORMATS = {"pool": 4}


class StateError(UserError):
    """The state folder cannot be used."""


class DamagedState(StateError):
    """A file is not as it was written."""


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: IO[str] | None = None
        # One thread, so that writes land in the order in which they were asked for.
        self._writer = ThreadPoolExecutor(1, "state")

    def open(self) -> None:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = lock = (self.path / "lock").open("a+")
            try:
                # The kernel lets go of this however the process ends.
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.seek(0)
                raise StateError(
                    f"another ebbcache (process {lock.read(20).strip()}) is using the state in "
                    f"{self.path}. Stop it first. Only a proxy with other servers, or one of "
                    "several over a Redis Cluster, may run beside it, with its own state_dir"
                ) from None
            # Only for the message above, so a full disk must not stop the start.
            with contextlib.suppress(OSError):
                lock.truncate(0)
                os.write(lock.fileno(), b"%d\n" % os.getpid())
        except OSError as error:
            raise StateError(f"state_dir {self.path} cannot be written: {error.strerror}") from None

    def close(self) -> None:
        self._writer.shutdown()
        if self._lock is not None:
            self._lock.close()

    def file(self, name: str) -> Path:
        return self.path / f"{name}.json"

    def load(self, name: str) -> Any:
        """None if it has never been saved."""
        path = self.file(name)
        try:
            saved = json.loads(path.read_bytes())
            if saved["format"] > (newest := FORMATS.get(name, FORMAT)):
                raise StateError(
                    f"{path} has format {saved['format']}, from a newer ebbcache. This one reads "
                    f"format {newest}: upgrade it, or use another state_dir"
                )
            if saved["crc32"] != _checksum(saved["data"]):
                raise ValueError("its checksum is wrong")
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StateError(f"the state file {path} cannot be read: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise self.damaged(name, error) from None
        return saved["data"]

    def damaged(self, name: str, cause: Exception) -> DamagedState:
        why = f"it has no {cause}" if isinstance(cause, KeyError) else str(cause).partition("\n")[0]
        return DamagedState(f"the state file {self.file(name)} is damaged ({why})")

    def set_aside(self, name: str) -> Path:
        return self.file(name).replace(self.file(name).with_suffix(".damaged"))

    async def save(self, name: str, data: Any) -> int:
        """Returns the file's size. `data` must not change meanwhile. A failure leaves the old."""
        return await asyncio.wrap_future(self._writer.submit(self._write, self.file(name), data))

    def _write(self, path: Path, data: Any) -> int:
        draft = path.with_suffix(".new")
        number = FORMATS.get(path.stem, FORMAT)
        text = json.dumps({"format": number, "crc32": _checksum(data), "data": data})
        try:
            with draft.open("w") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
            folder = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise StateError(f"the state file {path} cannot be written: {error.strerror}") from None
        return len(text)


def _checksum(data: Any) -> int:
    return zlib.crc32(json.dumps(data, sort_keys=True).encode())
