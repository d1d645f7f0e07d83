"""Child processes and a private folder that end with this process, even after `kill -9`.

A small shell waits on a pipe that only we hold open. However we end, the kernel closes the
pipe, and the shell removes the folder and kills its own process group. Children join that group
between fork and exec, while they still hold the pipe too, so no moment leaves one unguarded.
The group is not ours, so a Ctrl-C at the terminal reaches us alone and we can drain first.

Every method blocks briefly: call them from one worker thread.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

# HUP: the kernel sends it to an orphaned group that has a stopped member.
# The second rm is for a child that made a file during the first.
_WATCH = """
trap '' HUP INT QUIT TERM PIPE
echo
read -r _
rm -rf -- "$FOLDER" || rm -rf -- "$FOLDER"
kill -s KILL 0
"""

# A socket's path may have 103 bytes on macOS. This leaves room for the folder and a name in it.
_MAX_PARENT_BYTES = 64


class Lifeline:
    def __init__(self) -> None:
        parent = tempfile.gettempdir()
        if len(os.fsencode(parent)) > _MAX_PARENT_BYTES:
            parent = "/tmp"
        self.folder = Path(tempfile.mkdtemp(prefix="ebbcache-", dir=parent))
        self._children: set[subprocess.Popen[bytes]] = set()
        self._group = 0
        try:
            self._watcher = self._watch()
        except OSError:
            self.folder.rmdir()
            raise

    def spawn(self, command: Sequence[str], output: Path) -> subprocess.Popen[bytes]:
        if self._watcher.poll() is not None:
            self._release_watcher()
            self._watcher = self._watch()
        with output.open("wb") as file:
            child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=self.folder,
                # Servers refuse to start under a locale that is not installed.
                env=os.environ | {"LC_ALL": "C"},
                process_group=self._group,
            )
        self._children.add(child)
        return child

    def kill(self, child: subprocess.Popen[bytes]) -> None:
        child.kill()
        child.wait()
        self._children.discard(child)

    def close(self) -> None:
        for child in list(self._children):
            self.kill(child)
        self._release_watcher()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _watch(self) -> subprocess.Popen[bytes]:
        # A group's number is safe to use again only while one of our children keeps it alive.
        alive = any(child.poll() is None for child in self._children)
        watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCH],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env={"FOLDER": str(self.folder), "PATH": os.environ.get("PATH", os.defpath)},
            process_group=self._group if alive else 0,
        )
        if not alive:
            self._group = watcher.pid
        assert watcher.stdout is not None
        with watcher.stdout:
            watcher.stdout.readline()  # its traps are set
        return watcher

    def _release_watcher(self) -> None:
        assert self._watcher.stdin is not None
        self._watcher.stdin.close()
        try:
            self._watcher.wait(timeout=1)
        except subprocess.TimeoutExpired:
            self.kill(self._watcher)
