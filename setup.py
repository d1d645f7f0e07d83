"""Finds the five packages and compiles their hot modules. Metadata is in pyproject.toml."""

import itertools
import os
import shutil
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

PACKAGE_BY_FOLDER = {
    "cli": "ebbcache",
    "replay": "ebb_replay",
    "proxy": "ebb_proxy",
    "scaler": "ebb_scaler",
    "policy": "ebb_policy",
}
DIRECTIVES = {
    "language_level": 3,
    # Annotations are for mypy; C types come from the .pxd files alone.
    "annotation_typing": False,
    # Nothing inspects a compiled function or pickles a compiled object, and both take much C.
    "binding": False,
    "auto_pickle": False,
}
# Cython's support code, memoryviews above all, goes here once instead of into every extension.
SUPPORT_MODULE = "ebb_policy._cython_support"
C_FLAGS = ["-O2", "-g0", "-Wno-unused-function"]
C_FOLDER = Path("build/cython")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def module_name(path: Path) -> str:
    return ".".join([*path.parent.parts, path.name.partition(".")[0]])


def hot_modules(folder: str) -> list[Extension]:
    """Every .pyx file, and every .py file that has a .pxd beside it."""
    typed = [path.with_suffix(".py") for path in Path(folder).rglob("*.pxd")]
    sources = [*Path(folder).rglob("*.pyx"), *filter(Path.exists, typed)]
    return [
        Extension(module_name(path.relative_to(folder)), [str(path)], extra_compile_args=C_FLAGS)
        for path in sorted(sources)
    ]


def extensions() -> list[Extension]:
    support = Extension(SUPPORT_MODULE, [], extra_compile_args=C_FLAGS)
    return [support, *(module for folder in PACKAGE_BY_FOLDER for module in hot_modules(folder))]


class BuildExtensions(build_ext):
    """Cython runs only here, so that reading the metadata or making an sdist is quick."""

    def run(self) -> None:
        self._remove_orphans()
        self._translate()
        # The largest go first, so that no core is left with a long one at the end.
        self.extensions.sort(key=lambda each: -Path(each.sources[0]).stat().st_size)
        self.parallel = self.parallel or CORES
        self._done = itertools.count(1)
        print("Compiling the C", flush=True)
        super().run()

    def build_extension(self, extension: Extension) -> None:
        output = Path(self.get_ext_fullpath(extension.name))
        before = output.exists() and output.stat().st_mtime_ns
        super().build_extension(extension)
        done = next(self._done)
        if output.stat().st_mtime_ns != before:
            print(f"  [{done}/{len(self.extensions)}] {extension.name}\n", end="", flush=True)

    def _remove_orphans(self) -> None:
        """An extension that is no longer built would still be imported in place of its .py."""
        names = {extension.name for extension in self.extensions}
        for root in PACKAGE_BY_FOLDER if self.inplace else [self.build_lib]:
            for path in list(Path(root).rglob(f"*{EXTENSION_SUFFIXES[0]}")):
                if module_name(path.relative_to(root)) not in names:
                    path.unlink()

    def _translate(self) -> None:
        # Cython notices a changed source, but not a changed directive or flag.
        recipe, used = Path(__file__).read_bytes(), C_FOLDER / "recipe"
        if not used.exists() or used.read_bytes() != recipe:
            shutil.rmtree(C_FOLDER, ignore_errors=True)
            C_FOLDER.mkdir(parents=True)
            used.write_bytes(recipe)
        print("Translating Cython to C", flush=True)
        translated = cythonize(
            self.extensions,
            nthreads=CORES,
            quiet=True,
            cache=os.environ.get("CYTHON_CACHE_DIR", False),
            build_dir=str(C_FOLDER),
            include_path=list(PACKAGE_BY_FOLDER),
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SUPPORT_MODULE,
        )
        sources = {extension.name: extension.sources for extension in translated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]


# Cython's worker processes import this file again on macOS, and fuzz/build.py imports it too.
if __name__ == "__main__":
    setup(
        packages=[name for folder in PACKAGE_BY_FOLDER for name in find_packages(folder)],
        package_dir={name: f"{folder}/{name}" for folder, name in PACKAGE_BY_FOLDER.items()},
        # The Makefile compiles in place, file by file, while pip installs.
        ext_modules=[] if os.environ.get("COMPILE_LATER") else extensions(),
        cmdclass={"build_ext": BuildExtensions},
    )
