"""Run every method in one run and print a table. A target that is missed is shown as missed; it is not a failure."""

from __future__ import annotations

import argparse
import platform
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import spectral_epi as epi
from age_operators.spectrum.eigenpair import newton
from spectral_epi.analysis.generator import operator_of
from spectral_epi.base.text import table
from spectral_epi.base.threads import one_blas_thread
from spectral_epi.solver.discretization import Settings
from spectral_epi.solver.stability import stability
from spectral_epi.solver.states import steady_states
from spectral_epi.solver.threshold import thresholds

from . import baselines
from .measuring import Cost, command_cost, cost, program, seconds

Row = tuple[str, str, str, str]  # work, cost, comparison, outcome


def _row(work: str, measured: object, ratio: float, text: str, met: bool) -> Row:
    return work, str(measured), text.format(f"{ratio:.3g}"), "met" if met else "MISSED"


def whole_analysis(model: epi.Model, budget: float) -> Iterator[Row]:
    state = epi.analyze(model).endemic[0]
    ours, smallest = cost(lambda: epi.analyze(model), 7), baselines.smallest_collocation(state)
    dense = baselines.dense_qr(smallest.matrix)[0]
    yield f"(a) dense QR, {smallest.unknowns} unknowns", str(dense), smallest.digits, ""
    gain = dense.seconds / ours.seconds
    yield _row("whole analysis with its count", ours, gain, "{} times as fast as (a); target 100", gain >= 100)
    shift, pencil = (
        complex(round(state.spectrum.bound.value, 2), round(state.spectrum.eigenvalues[0].value.imag, 2)),
        smallest.matrix.bordered(),
    )
    arpack = cost(lambda: baselines.shift_invert(pencil, shift))
    agreement = abs(baselines.shift_invert(pencil, shift) / state.spectrum.eigenvalues[0].value - 1)
    yield (
        "(b) SciPy shift-invert, same mesh",
        str(arpack),
        f"{-np.log10(agreement):.1f} digits; SuperLU's memory is not traced",
        "",
    )
    single = cost(lambda: newton(operator_of(smallest.matrix), shift, 3e-9, 0.2))
    yield _row(
        "one eigenvalue, same shift and mesh",
        single,
        arpack.seconds / single.seconds,
        "{} times as fast as (b); target 1",
        single.seconds < arpack.seconds,
    )
    for label, family in (("(c) ageing compartments", "compartments"), ("(d) one Chebyshev grid", "global")):
        found, spent = baselines.within(budget, state, family)
        yield f"{label}, {found.unknowns} unknowns", str(spent), found.digits, ""


def stages(model: epi.Model) -> Iterator[Row]:
    """Where the time of an analysis goes."""
    threshold = thresholds(model, Settings())[1]
    free, endemic = steady_states(threshold).equilibria
    work: dict[str, Callable[[], object]] = {
        "calibration and R0": partial(thresholds, model, Settings()),
        "search for states, and their refinement": partial(steady_states, threshold),
        "disease-free spectrum, counted": lambda: stability(replace(free, _snapshots={})),
        "endemic spectrum, counted": lambda: stability(replace(endemic, _snapshots={})),
    }
    for name, stage in work.items():
        yield f"  {name}", f"{seconds(stage, 7):.3g} s", "", ""


def commands(cases: Path) -> Iterator[Row]:
    matrix = np.random.default_rng(0).standard_normal((2000, 2000))
    unit = seconds(lambda: np.linalg.eigvals(matrix), 2)
    yield "eigvals of a random 2000 x 2000 matrix", f"{unit:.3g} s", "with all BLAS threads", ""
    for name, allowed in (("measles_niger", 0.5), ("measles_uk_85", 2.0)):
        spent = command_cost([program(), "analyze", str(cases / f"{name}.toml")])
        yield _row(
            f"{name}, whole command",
            spent,
            spent.seconds / unit,
            f"{{}} of eigvals; target {allowed:g}, under 500 MB",
            spent.seconds <= allowed * unit and spent.megabytes < 500,
        )
    helped, imported = command_cost([program(), "--help"], 7), command_cost([sys.executable, "-c", "import numpy"], 7)
    yield _row(
        "spectral-epi --help",
        helped,
        helped.seconds / imported.seconds,
        "{} of importing NumPy; target 2",
        helped.seconds <= 2 * imported.seconds,
    )


def scaling(model: epi.Model) -> Iterator[Row]:
    state = epi.analyze(model).endemic[0]
    previous: Cost | None = None
    for panels in (156, 1560, 15600):
        generator = state.generator(panels=panels)
        source = np.ones(generator.shape[0])
        spent = cost(lambda generator=generator, source=source: generator.resolvent(0.1 + 3.7j) @ source, 5)  # type: ignore[misc]
        work = f"shifted solve, {generator.shape[0]:,} unknowns"
        if previous:
            ratio = max(spent.seconds / previous.seconds, spent.megabytes / previous.megabytes)
            yield _row(work, spent, ratio, "{} times the last, in time or memory; target 12", ratio <= 12)
        else:
            yield work, str(spent), "", ""
        previous = spent


def many_points(model: epi.Model) -> Iterator[Row]:
    nearby, start = model.with_parameters(R0=15.2), epi.analyze(model)
    cold, warm = seconds(lambda: epi.analyze(nearby), 5), seconds(lambda: epi.analyze(nearby, start=start), 5)
    yield _row(
        "a further point of a sweep",
        f"{warm:.3g} s",
        warm / cold,
        "{} of a cold analysis; target 0.2",
        warm <= cold / 5,
    )
    diagrams = []
    total = seconds(lambda: diagrams.append(epi.continuation(model, "R0", (10, 20), progress=False)))
    each = total / sum(len(branch.points) for branch in diagrams[0].branches if branch.kind == "endemic")
    yield _row(
        "a point of a continuation", f"{each:.3g} s", each / cold, "{} of a cold analysis; target 0.2", each <= cold / 5
    )
    grid = {"R0": np.linspace(8, 20, 120)}
    one, two = (seconds(partial(epi.sweep, model, grid, workers=workers, progress=False)) for workers in (1, 2))
    yield _row(
        "a sweep of 120 points on two processes",
        f"{two:.3g} s",
        one / two,
        "{} times as fast as one; target 1.7",
        one / two >= 1.7,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases",
        type=Path,
        default=Path(__file__).resolve().parents[3] / "shared" / "cases",
        help="the folder with measles_niger.toml and measles_uk_85.toml",
    )
    parser.add_argument("--budget", type=float, default=60, help="seconds allowed to each of baselines (c) and (d)")
    arguments = parser.parse_args()
    if not (arguments.cases / "measles_niger.toml").is_file():
        parser.error(f"{arguments.cases} does not hold the reference cases. Give their folder with --cases.")
    model = epi.load(arguments.cases / "measles_niger.toml")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.machine()}", flush=True)
    rows = list(commands(arguments.cases))
    rows += whole_analysis(model, arguments.budget)
    with one_blas_thread():
        rows += stages(model)
        rows += scaling(model)
    rows += many_points(model)
    print(table(rows))


if __name__ == "__main__":
    main()
