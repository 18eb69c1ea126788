"""Fixed stays among contact bands, against the method of steps along a cohort.

In the reference every jump and every stay is a whole number of cells, so a delayed value is that at an earlier node.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.optimize import fsolve, newton

import spectral_epi as epi

CELL, NODES = 0.25, 12
_x, _w = legendre.leggauss(NODES)
_antiderivatives = legendre.legvander(_x, NODES) @ legendre.legint(np.eye(NODES), lbnd=-1)
WITHIN, WEIGHTS = CELL / 2 * _antiderivatives @ np.linalg.inv(legendre.legvander(_x, NODES - 1)), CELL / 2 * _w
S, E, I, R = range(4)  # noqa: E741


@dataclass(frozen=True)
class Case:
    """S -> E -> I -> R -> S, where R lasts a fixed time, and so does E if it has a `latency`."""

    bands: tuple[float, ...]
    contacts: np.ndarray
    mortality: tuple[float, ...]
    end: float
    immunity: float
    recovery: float
    latency: float = 0.0
    leak: float = 0.0  # the share of the force that infects R
    vaccination: float = 0.0  # of S in the second band, into R
    pulse: float = 0.0  # the share of S that enters R at age 1

    def model(self):
        def by_band(values):
            return {"ages": list(self.bands), "values": list(values)}

        kernel = " + ".join(
            f"{self.contacts[i, j]} * between(a, {a}, {later}) * between(b, {b}, {last})"
            for i, (a, later) in enumerate(self.spans)
            for j, (b, last) in enumerate(self.spans)
        )
        flows = {
            "S -> E": "foi",
            "E -> I": {"duration": "fixed", "mean": self.latency} if self.latency else 8,
            "I -> R": self.recovery,
            "R -> S": {"duration": "fixed", "mean": "immunity"},
        }
        flows |= {"R -> E": f"{self.leak} * foi"} if self.leak else {}
        flows |= (
            {"S -> R": f"{self.vaccination} * between(a, {self.bands[1]}, {self.bands[2]})"} if self.vaccination else {}
        )
        return epi.Model(
            list("SEIR"),
            list("EI"),
            epi.Population(self.end, by_band(self.mortality)),
            {"foi": epi.Force("I", kernel)},
            flows,
            parameters={"immunity": self.immunity},
            pulses={"S -> R": {"ages": [1], "shares": [self.pulse]}} if self.pulse else {},
            outcomes={"waning": {"flow": "R -> S", "weight": f"between(a, {self.bands[1]}, {self.bands[2]})"}},
        )

    @property
    def spans(self):
        return list(zip(self.bands, [*self.bands[1:], self.end], strict=True))

    @property
    def band(self):
        return np.searchsorted(self.bands, CELL * np.arange(round(self.end / CELL)), side="right") - 1

    @property
    def people(self):
        """(cell, node), with the weights of the quadrature."""
        rates = np.array(self.mortality)[self.band, None]
        people = np.exp(-CELL * (rates.cumsum(axis=0) - rates + rates * (_x + 1) / 2)) * WEIGHTS
        return people / people.sum()

    def cohort(self, forces, z=0.0, steady=None):
        """Shares (cell, compartment, node, column) and the flux out of R. Beside a `steady` one, the response to
        exp(z t) in the force of each band."""
        cells, columns, kind = len(self.band), len(forces) if steady else 1, complex if steady else float
        field, inflow, outflow = np.zeros((3, cells, 4, NODES, columns), dtype=kind)
        value, exposure = np.zeros((4, columns), dtype=kind), np.zeros((cells, NODES, columns), dtype=kind)
        value[S], stays = not steady, {R: (round(self.immunity / CELL), S)}
        stays |= {E: (round(self.latency / CELL), I)} if self.latency else {}
        force = forces[self.band]
        depth = self.leak * CELL * ((force.cumsum() - force)[:, None] + force[:, None] * (_x + 1) / 2)
        # The integral of a change in the force since birth, discounted at the rate z, at the nodes and the edges.
        since, at_edges, given, ended = CELL * (_x[:, None] + 1) / 2, np.zeros((cells + 1, columns), dtype=kind), 0, 0
        start, wait = round(1 / CELL), stays[R][0]
        for k, band in enumerate(self.band):
            if k == start:
                given = self.pulse * value[S]
                value[S], value[R] = value[S] - given, value[R] + given
            if k == start + wait:
                ended = given * np.exp(-z * self.immunity)
                if steady:
                    ended = ended - steady[2] * self.leak * (at_edges[k] - np.exp(-z * self.immunity) * at_edges[start])
                ended = ended * np.exp(-self.leak * CELL * force[start:k].sum())
                value[S], value[R] = value[S] + ended, value[R] - ended
            rates, source = np.zeros((4, 4)), np.zeros((4, NODES, columns), dtype=kind)
            rates[E, S], rates[E, R], rates[R, I] = force[k], self.leak * force[k], self.recovery
            rates[I, E], rates[R, S] = 0 if self.latency else 8, self.vaccination * (band == 1)
            if steady:
                own, infected = np.eye(columns)[band], steady[0][k, [S, R]] * np.array([1, self.leak])[:, None, None]
                source[[S, R]], source[E] = -infected * own, infected.sum(axis=0) * own
                inflow[k, E] = source[E]
                exposure[k] = np.exp(-z * since) * at_edges[k] - np.expm1(-z * since) / z * own
                at_edges[k + 1] = np.exp(-z * CELL) * at_edges[k] - np.expm1(-z * CELL) / z * own
            for place, (delay, target) in stays.items():
                if k >= delay:
                    factor, lost = np.exp(-z * delay * CELL), (depth[k] - depth[k - delay]) * (place == R)
                    outflow[k, place] = inflow[k - delay, place] * factor * np.exp(-lost)[:, None]
                    if steady and place == R:
                        outflow[k, R] -= steady[1][k] * self.leak * (exposure[k] - factor * exposure[k - delay])
                    source[place], source[target] = (
                        source[place] - outflow[k, place],
                        source[target] + outflow[k, place],
                    )
            matrix = rates - np.diag(rates.sum(axis=0) + z)
            known = (value[:, None] + WITHIN @ source).reshape(4 * NODES, -1)
            field[k] = np.linalg.solve(np.eye(4 * NODES) - np.kron(matrix, WITHIN), known).reshape(4, NODES, -1)
            inflow[k] += np.tensordot(rates, field[k], 1)
            value = value + WEIGHTS @ (np.tensordot(matrix, field[k], 1) + source)
        return field, outflow[:, R], given

    def exerted(self, field):
        return self.contacts[:, self.band] @ np.einsum("kn,knc->kc", self.people, field[:, I])

    def steady_forces(self, guess):
        return fsolve(lambda x: self.exerted(self.cohort(x)[0])[:, 0] / x - 1, guess, xtol=1e-13, full_output=True)[0]

    def transfer(self, forces, z):
        return self.exerted(self.cohort(forces, z, self.cohort(forces))[0])

    def determinant(self, forces):
        steady = self.cohort(forces)
        return lambda z: np.linalg.det(np.eye(len(forces)) - self.exerted(self.cohort(forces, z, steady)[0]))


def drawn(seed):
    rng = np.random.default_rng(seed)
    recovery, mixing = rng.uniform(2, 9), rng.uniform(0.3, 1, (3, 3)) + np.eye(3)
    return Case(
        bands=(0, 5, 10),
        contacts=(recovery * rng.uniform(2, 4) * mixing).round(3),
        mortality=tuple(rng.uniform(0.005, 0.04, 3).round(4).tolist()),
        end=20,
        immunity=float(rng.choice([0.5, 1.25, 4.75, 5, 5.25, 9.75])),
        recovery=round(recovery, 3),
        latency=float(rng.choice([0, 0.25, 2.25])),
        leak=float(rng.choice([0, 0.2])),
        vaccination=float(rng.choice([0, 0.3])),
        pulse=float(rng.choice([0, 0.6])),
    )


def compared(case, tol=None):
    """The analysis, and by name each number's distance from the reference with its error."""
    found, none = epi.analyze(case.model(), tol=tol), np.zeros(len(case.bands))
    number, (state,) = found.reproduction_number, found.endemic
    pairs = {"R": (number.value - np.abs(np.linalg.eigvals(case.transfer(none, 1e-300))).max(), number.error)}
    forces = case.steady_forces(state.force["foi"](np.array(case.bands) + 1.0))
    shares = np.einsum("kn,kin->i", case.people, case.cohort(forces)[0][..., 0])
    for name, share in zip("SEIR", shares, strict=True):
        pairs[name + " share"] = state.prevalence[name] - share, state.prevalence_error[name]
    if not case.pulse:
        waning = (case.people * case.cohort(forces)[1][..., 0])[case.band == 1].sum()
        pairs["waning"] = state.outcomes["waning"].value - waning, state.outcomes["waning"].error
    for own, x in ((found.disease_free, none), (state, forces)):
        z = own.spectrum.dominant
        if z.value.real * case.end > -8:  # further left, exp(-z a) magnifies the reference's rounding
            root = newton(case.determinant(x), z.value, x1=z.value + 1e-6, tol=1e-12)
            pairs[own.kind] = z.value - root, z.error
    return found, pairs


def check(case):
    found, pairs = compared(case)
    assert found.converged, found.warnings
    for name, (distance, error) in pairs.items():
        assert abs(distance) <= error + 1e-12, name


def test_a_front_beside_the_edge_of_a_band():
    check(replace(drawn(0), immunity=4.75, latency=0, leak=0, vaccination=0.3, pulse=0))
