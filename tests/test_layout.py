"""The shape of the source tree.

import-linter reads only `.py` files, so it misses what stubs and Cython sources import.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = [
    "cli/ebbcache",
    "replay/ebb_replay",
    "proxy/ebb_proxy",
    "scaler/ebb_scaler",
    "policy/ebb_policy",
]
MAX_MODULES = 8

# Python's parser refuses Cython. Any indentation matches, so guarded and late imports count.
IMPORT = re.compile(
    r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?c?import[ \t]+(\([^)]*\)|.+)", re.MULTILINE
)
NOT_CODE = re.compile(r'""".*?"""|#[^\n]*|\\\n', re.DOTALL)


def sources(package: Path) -> list[Path]:
    suffixes = (".py", ".pyi", ".pyx", ".pxd")
    return sorted(path for path in package.rglob("*") if path.suffix in suffixes)


def imported_names(source: str, parent: str) -> Iterator[str]:
    """Each in full. It may be a module, or something inside one."""
    for origin, names in IMPORT.findall(NOT_CODE.sub("", source)):
        prefix = f"{resolve_name(origin, parent)}." if origin else ""
        for name in names.strip("()").split(","):
            if name.strip():
                yield prefix + name.split()[0]


def import_graph(package: Path) -> dict[str, set[str]]:
    """What each module imports of its own package. A source, its stub and its header are one."""
    names = defaultdict(list)
    for path in sources(package):
        parts = path.relative_to(package.parent).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        names[module] += imported_names(path.read_text(), ".".join(parts[:-1]))
    graph = {}
    for module, imported in names.items():
        owners = {name if name in names else name.rpartition(".")[0] for name in imported}
        graph[module] = (owners & names.keys()) - {module}
    return graph


def find_circle(package: Path) -> list[str]:
    """Modules that each import the next, or none."""
    try:
        TopologicalSorter(import_graph(package)).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def crowded_folders(package: Path) -> dict[str, list[str]]:
    modules = defaultdict(set)
    for path in sources(package):
        if path.suffix != ".pxd" and path.stem not in ("__init__", "__main__"):
            modules[path.parent.relative_to(package.parent).as_posix()].add(path.stem)
    return {folder: sorted(names) for folder, names in modules.items() if len(names) > MAX_MODULES}


@pytest.mark.parametrize("package", PACKAGES)
def test_no_modules_import_each_other_in_a_circle(package):
    circle = find_circle(ROOT / package)
    assert not circle, " -> ".join(circle)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_run_only_downward_so_no_circle_spans_packages(package):
    above = {Path(each).name for each in PACKAGES[: PACKAGES.index(package)]}
    for path in sources(ROOT / package):
        parent = ".".join(path.parent.relative_to(ROOT).parts[1:])
        assert not above & {
            name.split(".")[0] for name in imported_names(path.read_text(), parent)
        }, path


@pytest.mark.parametrize("package", PACKAGES)
def test_no_folder_has_too_many_modules(package):
    assert sources(ROOT / package)
    assert crowded_folders(ROOT / package) == {}


def make_package(tmp_path: Path, files: dict[str, str]) -> Path:
    package = tmp_path / "top"
    package.mkdir(exist_ok=True)
    for name, source in {"__init__.py": "", **files}.items():
        (package / name).write_text(source)
    return package


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("b.py", "if TYPE_CHECKING:\n    from top.a import A\n"),
        ("b.py", "def late():\n    import os, top.a as first\n"),
        ("b.py", "from top import (\n    other,  # (not a module)\n    a,\n)\n"),
        ("b.pyi", "from .a import A\n"),
        ("b.pyx", "cimport top.a\n"),
        ("b.pxd", "from . cimport a\n"),
    ],
)
def test_a_circle_is_found_however_it_is_written(tmp_path, name, source):
    one_way = {"a.py": "from top.b import B\n", name: '"""Do not\nimport top.a\n"""\n'}
    assert find_circle(make_package(tmp_path, one_way)) == []
    assert set(find_circle(make_package(tmp_path, {name: source}))) == {"top.a", "top.b"}


def test_a_module_counts_once_and_a_lone_header_not_at_all(tmp_path):
    names = [f"m{n}.{suffix}" for n in range(MAX_MODULES) for suffix in ("pyx", "pyi", "pxd")]
    full = dict.fromkeys([*names, "header.pxd", "__main__.py"], "")
    assert crowded_folders(make_package(tmp_path, full)) == {}
    assert list(crowded_folders(make_package(tmp_path, {"one_more.py": ""}))) == ["top"]
