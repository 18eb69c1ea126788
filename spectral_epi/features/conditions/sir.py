"""Assumptions 4.9 and 5.4 of Inaba (1989). Both proofs carry over to a recovery rate that depends on age."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport
from spectral_epi.analysis.result import equilibrium_of
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.meshing import fastest_rate, graded_backwards

from .escape import escape_margin, total_exit
from .hypotheses import AnalysedModel, stability
from .outcome import HOLDS, UNDECIDED, Condition, DoesNotApply, by_margin, settled
from .sampling import ages_on, edges_of, least


def _require_hypotheses(analysed: AnalysedModel) -> None:
    analysed.form.require("SIR")
    if analysed.problem.host.unbounded:
        raise DoesNotApply("it needs a finite max_age")
    # Without this, a part of the population can be endemic on its own, and both conclusions can be false.
    susceptible = analysed.living_samples.any(axis=1)
    if not susceptible.any() or not analysed.living_samples[susceptible, -1].all():
        raise DoesNotApply("it needs Assumption 4.4, that the oldest can infect every age at which anyone is infected")


def _least_slack(analysed: AnalysedModel, edges: Array, size: int) -> float:
    """The least of (beta N - gamma phi) / max(beta N, gamma phi), with phi integrated back from the last age."""
    host, infectious = analysed.problem.host, analysed.form.stages[0]
    mirrored = Mesh(host.end - edges[::-1], element("galerkin", size))
    nodes = host.end - mirrored.nodes
    transport = Transport(mirrored, 1, {(0, 0): -analysed.form.leaving(infectious, nodes)})

    def slack(a: Array, b: Array) -> Array:
        sources = (analysed.beta(a, nodes.ravel()) * host.profile(nodes.ravel())).reshape(len(a), len(nodes), 1, size)
        solved = TransportSolver(transport, np.zeros(len(a))).solve(sources)
        phi = mirrored.interpolate(solved[:, :, 0].swapaxes(0, 1), host.end - b).T
        left, right = analysed.beta(a, b) * host.profile(b), analysed.form.leaving(infectious, b) * np.maximum(phi, 0)
        greater = np.maximum(left, right)
        return np.where(greater > 1e-250, (left - right) / np.maximum(greater, 1e-250), 1.0)

    # Where survival ends in a zero, the left side vanishes more slowly than the right, but rounding cannot tell.
    columns = np.unique(np.minimum(ages_on(edges, size // 3), host.end * (1 - 1e-6)))
    problem = analysed.problem
    jumps = [problem.flows[analysed.form.infection].breaks, *(force.kernel.edges for force in problem.forces)]
    rows = ages_on(merge(*jumps, np.linspace(0, host.end, 2 * size), end=host.end), 2).ravel()
    return least(slack, np.unique(np.concatenate([rows, *(force.kernel.ages for force in problem.forces)])), columns)


def _never_rises(analysed: AnalysedModel) -> bool:
    """Whether beta(a, b) N(b) / gamma(b) does not increase with b, which implies (4.11)."""
    left = analysed.samples * analysed.problem.host.profile(analysed.ages)
    gamma = analysed.form.leaving(analysed.form.stages[0], analysed.ages)
    ratio = np.divide(left, gamma, out=np.full(left.shape, np.inf), where=gamma > 0)
    return bool((ratio[:, 1:] <= ratio[:, :-1]).all())


def assumption_4_9(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require_hypotheses(analysed)
    problem, equilibrium = analysed.problem, equilibrium_of(analysed.analysis.disease_free)
    edges = merge(edges_of(problem), equilibrium.edges, end=problem.host.end)
    edges = graded_backwards(problem, edges, 4 * fastest_rate(problem))
    rough, fine = (_least_slack(analysed, split(edges, n), 6 * n + 2) for n in (2, 3))
    found = by_margin(blank, Estimate(fine, 2 * abs(fine - rough) + 1e-11), analysed.uniqueness())
    if found.status == UNDECIDED and _never_rises(analysed):
        reason = "β(a, σ) N(σ) / γ does not increase with σ, which implies it even though the margin is within rounding"
        found = settled(blank, HOLDS, analysed.uniqueness(), reason=reason)
    yield found


def assumption_5_4(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    _require_hypotheses(analysed)
    bound = total_exit(analysed)
    for k, state in enumerate(analysed.require_endemic()):
        margin = escape_margin(analysed, state)
        values = {
            "log y*(ω)": Estimate(-bound.value - margin.value, bound.error + margin.error),
            "-γω": Estimate(-bound.value, bound.error),
        }
        claim = stability(state, "this endemic state is locally asymptotically stable")
        yield by_margin(replace(blank, state=k), margin, claim, values)
