"""Our figures beside those of the papers.

    python -m benchmarks.papers TRACES [--only MODULE]...

Each module here has `figures(traces)`, which returns rows of what, the paper's figure and ours.
TRACES is a folder with cran-5days.csv.zst, tencent-2706.csv.zst, cloudphysics.oracleGeneral.zst
and formats/cloudphysics.csv.zst.
"""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

from ebb_policy.errors import UserError


def main() -> None:
    names = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)])]
    names = [name for name in names if not name.startswith("_")]
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    parser.add_argument("traces", type=Path, metavar="TRACES")
    parser.add_argument("--only", action="append", choices=names, help="repeat to pick several")
    arguments = parser.parse_args()
    if not arguments.traces.is_dir():
        parser.error(f"{arguments.traces} is not a folder")

    failed = []
    for name in arguments.only or names:
        module = importlib.import_module(f"{__package__}.{name}")
        print(f"## {name}\n\n{module.__doc__.splitlines()[0]}\n", flush=True)
        try:
            rows = module.figures(arguments.traces)
        except UserError as error:
            print(f"Not measured: {error}\n", flush=True)
            failed.append(name)
            continue
        print("| Figure | Paper | Ours |\n|---|---|---|")
        print("".join(f"| {' | '.join(row)} |\n" for row in rows), flush=True)
    if failed:
        sys.exit(f"Not measured: {', '.join(failed)}")


if __name__ == "__main__":
    main()
