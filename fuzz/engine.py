"""The process that libFuzzer drives. An input's first byte picks the target."""

import importlib
import os
import sys

import atheris

# The reference parsers are left out, so that only the product's branches guide the search.
with atheris.instrument_imports(include=["ebb_proxy.resp.inline"]):
    import ebb_proxy.resp.inline  # noqa: F401

from fuzz.targets import MODULES, TARGETS

CHOSEN = os.environ["FUZZ_TARGETS"].split()
CHECKS = [target.check if name in CHOSEN else None for name, target in TARGETS.items()]


def check(data: bytes) -> None:
    if data and (target := CHECKS[data[0] % len(CHECKS)]):
        target(data[1:])


if __name__ == "__main__":
    for module in MODULES:
        if not str(importlib.import_module(module).__file__).startswith(os.environ["PYTHONPATH"]):
            sys.exit(f"{module} was not loaded from the instrumented build.")
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
