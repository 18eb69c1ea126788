"""Run every method in one run and print a table."""

from __future__ import annotations

import argparse
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import spectral_epi as epi
from age_operators.spectrum.eigenpair import newton
from spectral_epi.analysis.generator import operator_of
from spectral_epi.base.text import table
from spectral_epi.base.threads import one_blas_thread
from spectral_epi.equations.discretization import Settings
from spectral_epi.steady.search.states import steady_states
from spectral_epi.steady.spectrum.stability import stability
from spectral_epi.steady.threshold import thresholds

from . import baselines
from .measuring import command_cost, cost, program, seconds
from .seasons import periodic_jobs

Row = tuple[str, str, str]  # work, cost, remark


def _afresh(model: epi.Model, **options: Any) -> Callable[[], epi.Analysis]:
    """An analysis of a new copy each time, so that it reuses nothing from the one before."""
    return lambda: epi.analyze(replace(model), **options)


def whole_analysis(model: epi.Model, budget: float) -> Iterator[Row]:
    state = epi.analyze(model).endemic[0]
    ours, smallest = cost(_afresh(model), 7), baselines.smallest_collocation(state)
    dense, dominant = baselines.dense_qr(smallest.matrix)[0], state.spectrum.eigenvalues[0].value
    yield f"(a) dense QR, {smallest.unknowns} unknowns", str(dense), smallest.digits
    yield "first analysis of a model", str(ours), f"{dense.seconds / ours.seconds:.3g} times as fast as (a)"
    again = cost(lambda: epi.analyze(model), 7)
    yield "a further analysis", str(again), f"{dense.seconds / again.seconds:.3g} times as fast as (a)"
    yield "a further analysis at tol=1e-4", str(cost(lambda: epi.analyze(model, tol=1e-4), 7)), ""
    shift, pencil = complex(round(dominant.real, 2), round(dominant.imag, 2)), smallest.matrix.bordered()
    digits = -np.log10(abs(baselines.shift_invert(pencil, shift) / dominant - 1))
    arpack = cost(lambda: baselines.shift_invert(pencil, shift))
    yield "(b) SciPy shift-invert, same mesh", str(arpack), f"{digits:.1f} digits; SuperLU's memory is not traced"
    single = cost(lambda: newton(operator_of(smallest.matrix), shift, 3e-9, 0.2))
    yield "one eigenvalue, same shift and mesh", str(single), f"{arpack.seconds / single.seconds:.3g} times as fast"
    for label, family in (("(c) ageing compartments", "compartments"), ("(d) one Chebyshev grid", "global")):
        found, spent = baselines.within(budget, state, family)
        yield f"{label}, {found.unknowns} unknowns", str(spent), found.digits


def stages(model: epi.Model) -> Iterator[Row]:
    """Where the time of a further analysis goes."""
    threshold = thresholds(model, Settings())[1]
    free, endemic = steady_states(threshold).equilibria
    work: dict[str, Callable[[], object]] = {
        "calibration and R0": partial(thresholds, model, Settings()),
        "search for states, and their refinement": partial(steady_states, threshold),
        "disease-free spectrum, counted": lambda: stability(replace(free, _snapshots={})),
        "endemic spectrum, counted": lambda: stability(replace(endemic, _snapshots={})),
    }
    for name, stage in work.items():
        yield f"  {name}", f"{seconds(stage, 7):.3g} s", ""


def commands(cases: Path) -> Iterator[Row]:
    for name in ("measles_niger", "measles_uk_85"):
        yield f"{name}, whole command", str(command_cost([program(), "analyze", str(cases / f"{name}.toml")])), ""
    yield "spectral-epi --help", str(command_cost([program(), "--help"], 7)), ""


def _chain(compartments: int, bands: int) -> epi.Model:
    """Latent and infectious periods in stages, and synthetic contacts that have no low rank."""
    latent, infectious = ([f"{name}{k}" for k in range(compartments // 2 - 1)] for name in "EI")
    names, ages = ["S", *latent, *infectious, "R"], np.linspace(0, 100, bands, endpoint=False)
    flows = {f"{one} -> {other}": len(latent) * (45 if one in latent else 52) for one, other in pairwise(names)}
    gaps = np.abs(ages[:, None] - ages)
    kernel = 0.1 + 2 * np.exp(-((gaps / 4) ** 2)) + 0.3 * np.exp(-(((gaps - 28) / 5) ** 2))
    kernel *= np.random.default_rng(0).uniform(0.8, 1.2, kernel.shape)
    force = epi.Force(dict.fromkeys(infectious, 1), kernel={"ages": ages.tolist(), "values": kernel.tolist()}, r0=12)
    host = epi.Population(105, mortality="0.002 + 5e-5 * exp(0.09 * a)")
    return epi.Model(names, latent + infectious, host, {"foi": force}, {**flows, "S -> E0": "foi"})


def sizes(model: epi.Model) -> Iterator[Row]:
    for compartments, bands in ((4, 16), (20, 16), (40, 16), (60, 16), (4, 100), (4, 200), (4, 500)):
        spent = seconds(_afresh(_chain(compartments, bands)), 1 if bands * compartments > 700 else 2)
        yield f"{compartments} compartments, {bands} bands", f"{spent:.3g} s", ""
    state = epi.analyze(model).endemic[0]
    for panels in (156, 1560, 15600):
        generator = state.generator(panels=panels)
        source = np.ones(generator.shape[0])
        spent = seconds(lambda generator=generator, source=source: generator.resolvent(0.1 + 3.7j) @ source, 5)  # type: ignore[misc]
        yield f"shifted solve, {generator.shape[0]:,} unknowns", f"{spent:.3g} s", ""


def levels(acceptance: Path) -> Iterator[Row]:
    """Districts that differ in their coverage, each with 16 bands of age."""
    model = epi.load(acceptance / "speed" / "districts_10.toml")
    for count in (2, 5, 10, 20, 50):
        names = [f"d{k}" for k in range(count)]
        coverage = dict(zip(names, np.linspace(0.5, 0.85, count).tolist(), strict=True))
        own = replace(
            model, strata={"district": epi.Stratum(names)}, parameters={"coverage": coverage}, controls=["coverage"]
        )
        yield f"{count} districts", f"{seconds(_afresh(own), 2):.3g} s", ""


def many_points(model: epi.Model) -> Iterator[Row]:
    yield "eight modes", f"{seconds(_afresh(model, modes=8), 3):.3g} s", ""
    diagrams = []
    total = seconds(lambda: diagrams.append(epi.continuation(model, "R0", (10, 20), progress=False)), 3)
    points = sum(len(branch.points) for branch in diagrams[0].branches)
    yield f"a continuation of {points} points", f"{total:.3g} s", f"{total / points:.3g} s a point"
    for workers in (1, 2):
        total = seconds(partial(epi.sweep, model, {"R0": np.linspace(8, 20, 120)}, workers=workers, progress=False))
        yield f"a sweep of 120 points on {workers} process(es)", f"{total:.3g} s", ""
    start = epi.analyze(model).endemic[0]
    total = seconds(lambda: epi.simulate(model.with_parameters(R0=8), 50, start=start), 2)
    yield "50 years of simulation, after R0 falls to 8", f"{total:.3g} s", ""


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
        rows += sizes(model)
        rows += levels(arguments.cases.parent / "acceptance")
    rows += many_points(model)
    rows += periodic_jobs(arguments.cases.parent / "acceptance")
    print(table(rows))


if __name__ == "__main__":
    main()
