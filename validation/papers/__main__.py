"""python -m validation.papers [--quick] [PAPER ...]: print the table, and fail on any disagreement."""

from __future__ import annotations

import argparse
import importlib
import sys
from collections.abc import Iterator, Sequence

from threadpoolctl import threadpool_limits

from .comparison import TOLERANCE, Row

PAPERS = [
    "sir_stability",
    "sir_threshold",
    "mseir",
    "seir_vaccination",
    "demographic_transition",
    "renewal_equations",
    "gurtin_maccamy",
]


def rows_of(paper: str, quick: bool) -> Iterator[Row]:
    module = importlib.import_module(f"{__package__}.{paper}")
    for case in module.QUICK + ([] if quick else module.SLOW):
        yield from case()


def _number(z: complex) -> str:
    return f"{z.real:.11g}{z.imag:+.11g}i" if abs(z.imag) > 1e-14 * abs(z) else f"{z.real:.13g}"


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="only the part that the tests run")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"there is no paper {min(unknown)!r}. Choose from {', '.join(PAPERS)}.")
    rows = []
    for paper in arguments.papers or PAPERS:
        print(f"\n{paper:62}{'paper':32}{'product':32}difference")
        with threadpool_limits(1):
            for row in rows_of(paper, arguments.quick):
                numbers = "".join(f"{_number(value):32}" for value in row.values)
                print(
                    f"  {row.statement:60}{numbers}{row.difference:.1e}{'  DISAGREES' * (not row.agrees)}", flush=True
                )
                rows.append(row)
    failures, worst = sum(not row.agrees for row in rows), max(row.difference for row in rows)
    print(f"\n{len(rows)} comparisons, {failures} disagree. Largest difference {worst:.1e}; allowed {TOLERANCE:g}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
