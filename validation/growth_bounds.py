"""Growth bound equals spectral bound: Lemma 5.2 of Inaba (1989), and Proposition 4.2 of Inaba (2007).

Run it as `python -m validation.growth_bounds`. It exits with status 1 unless every state agrees to 1e-4.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import spectral_epi as epi
from spectral_epi.analysis.result import State
from spectral_epi.base.text import table
from spectral_epi.features.diagnostics.semigroup_result import GrowthBound
from spectral_epi.model.model import Model

AGREEMENT = 1e-4


def cycling_mseir() -> Model:
    """One age does most of the infecting, which makes the endemic state unstable."""
    return epi.models.mseir(
        maternal_waning=2,
        progression=12,
        recovery=4,
        kernel="0.05 + exp(-((b - 18) / 2)**2)",
        r0=1.6,
        max_age=60,
        mortality=0.005,
        fertility="0.045 * between(a, 15, 45)",
    )


CASES: dict[str, Callable[[], Model]] = {
    "SIR, below threshold": lambda: epi.example("sir_constant").with_parameters({"beta": 13}),
    "SIR, constant kernel": lambda: epi.example("sir_constant"),
    "SIR, cycles": lambda: epi.example("sir_cycles"),
    "SIR, three endemic states": lambda: epi.example("sir_several_states"),
    "MSEIR, below threshold": lambda: epi.example("mseir_separable").with_parameters({"R0": 0.95}),
    "MSEIR, separable": lambda: epi.example("mseir_separable"),
    "MSEIR, cycles": cycling_mseir,
    "MSEIR, measles": lambda: epi.example("measles"),
}


def measure(name: str) -> list[tuple[State, GrowthBound]]:
    return [(state, epi.growth_bound(state)) for state in epi.analyze(CASES[name]()).states]


def main() -> int:
    rows = [("model", "state", "verdict", "spectral bound", "growth bound", "difference", "amplification", "at time")]
    failures = 0
    for name in CASES:
        for state, found in measure(name):
            failures += not (found.difference <= AGREEMENT and found.agrees and found.converged)
            numbers = (
                f"{found.spectral_bound:.8f}",
                f"{found.rate:.8f}",
                f"{found.difference:.0e}",
                f"{found.transient.amplification:.3g}",
                f"{found.transient.time:.2g}",
            )
            rows.append((name, state.kind, state.verdict, *numbers))
    print(table(rows))
    print(f"{len(rows) - 1 - failures} of {len(rows) - 1} states agree to {AGREEMENT:g}, and within their errors")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
