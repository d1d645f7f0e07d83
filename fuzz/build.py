"""Copies the packages, and compiles the fuzzed modules again with coverage and AddressSanitizer."""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path

from setup import DIRECTIVES

ROOT = Path(__file__).parent.parent
PACKAGES = ("proxy/ebb_proxy", "scaler/ebb_scaler", "policy/ebb_policy")
SANITIZE = (
    *("-O1", "-g", "-fno-omit-frame-pointer", "-fsanitize=address"),
    "-fsanitize-coverage=trace-pc,trace-cmp",
    "-DCYTHON_USE_FREELISTS=0",  # a recycled object would hide a use after free
)


def copy_packages(library: Path) -> None:
    shutil.rmtree(library, ignore_errors=True)
    for package in PACKAGES:
        shutil.copytree(ROOT / package, library / Path(package).name)


def instrument(library: Path, modules: Iterable[str]) -> None:
    def run(*command: object) -> None:
        subprocess.run([str(word) for word in command], check=True, cwd=library)

    compiler = [*os.environ.get("CC", "cc").split(), "-fPIC"]
    run(*compiler, "-O2", "-c", ROOT / "fuzz/coverage.c", "-o", "coverage.o")
    directives = ",".join(f"{name}={value}" for name, value in DIRECTIVES.items())
    for module in modules:
        stem = module.replace(".", "/")
        source = f"{stem}.pyx" if (library / f"{stem}.pyx").exists() else f"{stem}.py"
        run(sys.executable, "-m", "cython", "-X", directives, "-I.", source)
        include = sysconfig.get_path("include")
        run(*compiler, *SANITIZE, "-I", include, "-c", f"{stem}.c", "-o", f"{stem}.o")
        # Linked with no sanitizer: the engine preloads the runtime that comes with atheris.
        output = stem + sysconfig.get_config_var("EXT_SUFFIX")
        run(*compiler, "-shared", f"{stem}.o", "coverage.o", "-o", output)
