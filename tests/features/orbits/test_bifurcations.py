"""Folds, period doublings and torus points of orbits, against shooting and the method of steps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import spectral_epi as epi

pytestmark = pytest.mark.slow

RECOVERY, WANING, MU, BASE, MORE, PACE, COUPLING = 4, 0.5, 0.02, 1.1, 0.2, 1.37, 0.003


def sigmoid(force):
    return f"{force} * ({BASE} + {force}**2 / (0.05**2 + {force}**2))"


def changes(i, r, force, beta, pace=1):
    infections = beta * force * (BASE + force**2 / (0.05**2 + force**2)) * (1 - i - r)
    return pace * (infections - RECOVERY * i) - MU * i, pace * (RECOVERY * i - WANING * r) - MU * r


def multipliers(rate, start, period):
    """Of the orbit near a start, by shooting. The monodromy matrix is by complex steps. Also the period."""
    size, start = len(start), np.array(start)

    def after(first, period):
        columns = (first[:, None] + 1e-30j * np.eye(size)).ravel()
        run = solve_ivp(
            lambda t, y: np.ravel(rate(*y.reshape(size, -1))), (0, period), columns, "DOP853", rtol=1e-11, atol=1e-14
        )
        end = run.y[:, -1].reshape(size, size)
        return end[:, 0].real, end.imag * 1e30

    found = fsolve(lambda z: np.r_[after(z[:-1], z[-1])[0] - z[:-1], z[1] - start[1]], [*start, period], xtol=1e-11)
    return np.linalg.eigvals(after(found[:-1], found[-1])[1]), found[-1]


def test_a_fold_of_orbits_is_where_shooting_finds_one():
    flows = {"S -> I": f"beta * {sigmoid('foi')}", "I -> R": RECOVERY, "R -> S": WANING}
    host, forces = epi.Population(ages=False, mortality=MU), {"foi": epi.Force("I", 1)}
    diagram = epi.orbit_diagram(epi.Model(list("SIR"), ["I"], host, forces, flows, {"beta": 5}), "beta", (5.2, 5.4))
    (fold,) = diagram.points
    assert fold.kind == diagram.to_dict()["points"][0]["kind"] == "fold"

    def misfit(z):
        """A closed orbit from the peak of the infected, on which the divergence has the mean zero."""
        i, r, period, beta = z

        def rate(t, y):
            by_i, by_r = (changes(a, b, a, beta) for a, b in ((y[0] + 1e-30j, y[1]), (y[0], y[1] + 1e-30j)))
            return *np.real(by_i), (by_i[0] + by_r[1]).imag * 1e30

        end = solve_ivp(rate, (0, period), [i, r, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return [*(end - [i, r, 0]), changes(i, r, i, beta)[0]]

    near = min(diagram.branches[0].orbits, key=lambda orbit: abs(orbit.period - fold.period))
    *_, period, beta = fsolve(misfit, [near.prevalence["I"][0], near.prevalence["R"][0], 4.6, 5.278], xtol=1e-11)
    assert abs(fold.parameter.value - beta) <= fold.parameter.error < 1e-5
    assert abs(fold.period.value - period) <= fold.period.error < 1e-3
    assert [orbit.verdict for orbit in diagram.branches[0].at(beta - 1e-5)] == ["unstable", "stable"]


def test_a_torus_branches_where_a_second_population_begins_to_cycle_too():
    """It has its own pace, and meets a share of the first one's force."""
    forces = {"one": epi.Force("I", 2), "two": epi.Force({"J": 1, "I": COUPLING}, 2)}
    flows = {"S -> I": f"beta * {sigmoid('one')}", "I -> R": RECOVERY, "R -> S": WANING, "V -> U": PACE * WANING}
    flows |= {"U -> J": f"{PACE} * (beta + {MORE}) * {sigmoid('two')}", "J -> V": PACE * RECOVERY}
    host, births = epi.Population(ages=False, mortality=MU), {"default": {"S": 0.5, "U": 0.5}}
    model = epi.Model(list("SIRUJV"), ["I", "J"], host, forces, flows, {"beta": 5}, births=births)
    hopf = epi.continuation(model, "beta", (5.2, 5.3)).points[-1]
    branch = epi.periodic_orbits(hopf, (5, 5.3))
    (torus,) = (point for point in branch.points if point.kind == "torus")
    beta, near = torus.parameter.value, branch.at(torus.parameter.value + 1e-4)[-1]
    assert (near.verdict, branch.orbits[-1].verdict) == ("stable", "unstable")

    def rate(i, r, j, v):
        return *changes(i, r, i, beta), *changes(j, v, j + COUPLING * i, beta + MORE, PACE)

    values, period = multipliers(rate, [2 * near.prevalence[name][100] for name in "IRJV"], near.period.value)
    assert np.abs(values[values.imag > 0]) == pytest.approx([1], abs=1e-6)
    assert abs(torus.period.value - period) <= torus.period.error


def test_mackey_and_glass_s_cycle_doubles_twice():
    """x' = 2 y / (1 + y**10) - x, where y is x at the time d before."""
    flows = {"S -> E": "2 * foi / (1 + (1e9 * foi)**10)", "E -> I": {"duration": "fixed", "mean": "d"}, "I -> S": 1}
    model = epi.Model(list("SEI"), ["E", "I"], epi.Population(ages=False), {"foi": epi.Force("I", 1)}, flows, {"d": 1})
    diagram = epi.orbit_diagram(model, "d", (0.4, 1.6), at=1.5)
    assert diagram.converged and [point.kind for point in diagram.points] == ["period-doubling"] * 2
    assert [branch.origin.parameter for branch in diagram.branches[0].doubled] == [p.parameter for p in diagram.points]
    assert [orbit.verdict for orbit in diagram.orbits] == ["unstable", "stable"]

    def peaks(delay, count):
        past, found = lambda t: [0.9], []
        for k in range(count):

            def rate(t, x, past=past):
                return 2 * past(t - delay)[0] / (1 + past(t - delay)[0] ** 10) - x[0]

            span, options = (k * delay, (k + 1) * delay), {"rtol": 1e-9, "atol": 1e-11, "dense_output": True}
            run = solve_ivp(rate, span, past(span[0]), "DOP853", events=rate, **options)
            past = run.sol
            found += [(t, x[0]) for t, x in zip(run.t_events[0], run.y_events[0], strict=True)]
        return np.array(found).T

    times, heights = peaks(1.5, 90)
    highest = times[heights > heights[times > 100].max() - 1e-3]
    assert diagram.orbits[1].period.value == pytest.approx(highest[-1] - highest[-2], rel=1e-5)
    times, heights = peaks(diagram.points[0].parameter.value, 150)
    top = heights[(times > 100) & (heights > 1.2)]
    odd = np.abs(np.diff(top, 2))  # at the point itself it fades as the root of the time, and not exponentially
    assert 0.6 < odd[-1] / odd[0] < 1


def test_a_branch_between_two_hopf_points_is_followed_once():
    """Its orbits change their shape so much that a prediction drifts in phase, unless it is brought back."""
    flows = {
        "S -> E": "foi * (1 + 1.11 * foi**2 / (0.00519 + foi**2))",
        "E -> I": 6.27,
        "I -> R": "1.32 * (1 + 0.248 / (1 + 11.7 * foi))",
        "S -> V": 0.082,
        "V -> E": "0.587 * foi",
    }
    host, forces = epi.Population(ages=False, mortality=0.0493), {"foi": epi.Force("I", 1, scale="beta")}
    model = epi.Model(list("SVEIR"), ["E", "I"], host, forces, flows, {"beta": 1})
    diagram = epi.orbit_diagram(model, "beta", (0.46087, 11.5218))
    branch, last = diagram.branches[0], diagram.steady_states.points[-1]
    assert branch.end == "hopf" and [point.kind for point in diagram.points] == ["fold", "fold"]
    assert branch.orbits[-1].period.value == pytest.approx(2 * np.pi / last.frequency.value, rel=0.01)
