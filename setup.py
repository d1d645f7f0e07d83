"""Finds the five packages and compiles their hot modules. Metadata is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

PACKAGE_BY_FOLDER = {
    "cli": "ebbcache",
    "replay": "ebb_replay",
    "proxy": "ebb_proxy",
    "scaler": "ebb_scaler",
    "policy": "ebb_policy",
}
# The Makefile installs first and then compiles in place, which it can do file by file.
COMPILED_FOLDERS = [] if os.environ.get("COMPILE_LATER") else list(PACKAGE_BY_FOLDER)


def hot_modules(folder: str) -> list[Extension]:
    """Every .pyx file, and every .py file that has a .pxd beside it."""
    typed = [path.with_suffix(".py") for path in Path(folder).rglob("*.pxd")]
    sources = [*Path(folder).rglob("*.pyx"), *filter(Path.exists, typed)]
    return [
        Extension(
            ".".join(source.relative_to(folder).with_suffix("").parts),
            [str(source)],
            extra_compile_args=["-O2", "-g0"],
        )
        for source in sorted(sources)
    ]


setup(
    packages=[name for folder in PACKAGE_BY_FOLDER for name in find_packages(folder)],
    package_dir={name: f"{folder}/{name}" for folder, name in PACKAGE_BY_FOLDER.items()},
    ext_modules=cythonize(
        [module for folder in COMPILED_FOLDERS for module in hot_modules(folder)],
        cache=os.environ.get("CYTHON_CACHE_DIR", False),
        build_dir="build/cython",
        include_path=list(PACKAGE_BY_FOLDER),
        # Annotations are for mypy; C types come from the .pxd files alone.
        compiler_directives={"language_level": 3, "annotation_typing": False},
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
