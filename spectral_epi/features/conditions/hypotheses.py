"""A model of a known form with its analysis: the papers' transmission coefficient, and what was computed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.result import Analysis, State, equilibrium_of
from spectral_epi.base.summary import counted
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.model import compiled_of
from spectral_epi.model.tree import Node, evaluate

from .forms import Form
from .outcome import FAILS, HOLDS, UNDECIDED, Claim, DoesNotApply
from .sampling import all_ages

ROUNDING = 1e-12  # the relative difference that evaluating one formula in two ways may leave


def identity(left: Array, right: Array) -> tuple[str, float]:
    """Whether two arrays are equal to rounding in every entry, and their greatest difference relative to their size."""
    gaps, sizes = np.abs(left - right), np.maximum(np.abs(left), np.abs(right))
    if (gaps <= ROUNDING * sizes + 1e-280).all():
        return HOLDS, 0.0
    defect = float(gaps.max() / sizes.max())
    return FAILS if defect > ROUNDING else UNDECIDED, defect


@dataclass(frozen=True, eq=False)
class AnalysedModel:
    form: Form
    analysis: Analysis

    @property
    def problem(self) -> Problem:
        return self.form.problem

    def _susceptibility(self, ages: Array) -> dict[str, Array]:
        forces = dict.fromkeys(self.problem.model.forces, np.zeros_like(ages))
        slopes = self.problem.driven_rate(self.problem.flows[self.form.infection], ages, forces)[1]
        return {name: np.broadcast_to(slope, ages.shape) for name, slope in slopes.items()}

    def beta(self, a: Array, b: Array) -> Array:
        """The matrix beta(a, b), with the scales and any factors in the flow and the source. Expressions are exact."""
        problem, total, source = self.problem, np.zeros((len(a), len(b))), self.form.stages[-1]
        slopes, host = self._susceptibility(a), problem.host
        for force, compiled in zip(problem.forces, compiled_of(problem.model).forces, strict=True):
            if force.name in slopes and source in force.sources:
                if isinstance(compiled.kernel, Node):
                    kernel = evaluate(compiled.kernel, {**problem.model.parameters, "a": a[:, None], "b": b})
                else:
                    kernel = force.kernel(a, b)
                scale = self.analysis.scales[force.name].value * (host.births * host.size if force.density else 1)
                with np.errstate(all="ignore"):
                    total += scale * slopes[force.name][:, None] * kernel * force.sources[source].unchecked(b)
        return np.clip(np.nan_to_num(total, nan=0.0), 0, 1e150)

    def force(self, snapshot: Snapshot, ages: Array) -> Array:
        """The rate at which the susceptible are infected in a steady state."""
        flat = ages.ravel()
        slopes, forces = self._susceptibility(flat), self.problem.forces
        parts = [
            slopes[f.name] * (f.kernel.row_matrix(flat) @ snapshot.x[f.channels]) for f in forces if f.name in slopes
        ]
        return np.maximum(np.sum(parts, axis=0), 0).reshape(ages.shape)

    @cached_property
    def ages(self) -> Array:
        """Ages inside every piece, with those at which the analysis met a feature of the kernels."""
        ages, mesh = all_ages(self.problem), equilibrium_of(self.analysis.disease_free).fine.system.mesh
        ages = np.r_[ages, mesh.midpoints] if len(ages) + mesh.panels < 2000 else all_ages(self.problem, 1)
        return np.unique(np.concatenate([ages, *(force.kernel.ages for force in self.problem.forces)]))

    @cached_property
    def living_samples(self) -> Array:
        """The samples at the ages that people reach."""
        host = self.problem.host
        living = (self.ages < host.end) & (host.log_survival(np.minimum(self.ages, host.end)) > -650)
        return self.samples[np.ix_(living, living)]

    @cached_property
    def samples(self) -> Array:
        return self.beta(self.ages, self.ages)

    @cached_property
    def separable(self) -> tuple[str, float]:
        """Whether beta(a, b) is the product of its slices through its greatest value."""
        for samples in [self.living_samples, self.samples] if self.problem.host.unbounded else [self.living_samples]:
            samples = samples / (samples.max() or 1)
            i, j = np.unravel_index(samples.argmax(), samples.shape)
            if (found := identity(samples, np.outer(samples[:, j], samples[i])))[0] != HOLDS:
                break
        return found

    def require_endemic(self) -> tuple[State, ...]:
        if not self.analysis.endemic:
            raise DoesNotApply("it is a condition on an endemic state, and none was found")
        return self.analysis.endemic

    @property
    def count(self) -> str:
        return f"{counted(len(self.analysis.endemic), 'endemic state')} found"

    def uniqueness(self) -> Claim:
        number, found = self.analysis.reproduction_number, len(self.analysis.endemic)
        if not abs(number.value - 1) > number.error:
            return Claim("there is at most one endemic state", self.count, found > 1)
        if number.value < 1:
            return Claim("there is no endemic state, as the reproduction number is below 1", self.count, found > 0)
        return Claim(
            "there is exactly one endemic state, as the reproduction number is above 1", self.count, found != 1
        )


def stability(state: State, conclusion: str) -> Claim:
    computed = f"the {state.kind} state is {state.verdict}, with spectral bound {state.spectrum.bound}"
    return Claim(conclusion, computed, state.verdict == "unstable")
