"""Fuzz the compiled parsers under AddressSanitizer. Other arguments go to libFuzzer."""

import argparse
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from fuzz.build import ROOT, copy_packages, instrument
from fuzz.targets import MODULES, TARGETS

# For --plant: the buffer asks for one byte less than it may fill.
PLANTED = (
    "ebb_proxy/resp/buffer.pyx",
    "(self._owned, 2 * needed)",
    "(self._owned, 2 * needed - 1)",
)


def plant_overflow(library: Path) -> None:
    name, sound, faulty = PLANTED
    source = (library / name).read_text()
    if sound not in source:
        sys.exit(f"{name} no longer holds {sound!r}: update PLANTED.")
    (library / name).write_text(source.replace(sound, faulty))


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="make fuzz ARGS=...", description=__doc__, allow_abbrev=False
    )
    parser.add_argument("--seconds", type=int, default=600, help="shared by the targets")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--plant", action="store_true", help="check that an overflow is caught")
    parser.add_argument("--replay", type=Path, help="run one saved input")
    arguments, flags = parser.parse_known_args()
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")
    atheris = importlib.util.find_spec("atheris")
    if sys.platform != "linux" or atheris is None or atheris.origin is None:
        sys.exit("Fuzzing needs Linux and atheris, which `make fuzz` installs.")

    folder = ROOT / "build" / ("fuzz-planted" if arguments.plant else "fuzz")
    library, corpus = folder / "lib", folder / "corpus"
    copy_packages(library)
    if arguments.plant:
        plant_overflow(library)
    instrument(library, ["ebb_proxy.resp.buffer"] if arguments.plant else MODULES)
    corpus.mkdir(exist_ok=True)
    for name, target in TARGETS.items():
        for number, seed in enumerate(target.seeds):
            (corpus / f"{name}-{number}").write_bytes(bytes([list(TARGETS).index(name)]) + seed)

    command = [
        *(sys.executable, "-m", "fuzz.engine", f"-max_total_time={arguments.seconds}"),
        *("-max_len=1024", "-timeout=20", f"-artifact_prefix={folder}/", *flags),
        str(arguments.replay.resolve() if arguments.replay else corpus),
    ]
    environment = os.environ | {
        "LD_PRELOAD": str(Path(atheris.origin).parent.parent / "asan_with_fuzzer.so"),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python does not free everything at exit
        "PYTHONMALLOC": "malloc",  # its own allocator would hide the ends of objects
        "PYTHONPATH": str(library),
        "FUZZ_TARGETS": " ".join(arguments.targets),
    }
    output = subprocess.PIPE if arguments.plant else None
    done = subprocess.run(command, cwd=ROOT, env=environment, stderr=output)
    if not arguments.plant:
        sys.exit(done.returncode)
    if b"AddressSanitizer: heap-buffer-overflow" not in done.stderr:
        sys.exit(f"{done.stderr.decode(errors='replace')}\nThe planted overflow was NOT caught.")
    print("AddressSanitizer caught the planted overflow.")


if __name__ == "__main__":
    main()
