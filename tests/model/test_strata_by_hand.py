"""A model with strata against the same model with its compartments and forces written out."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest

import spectral_epi as epi

AGES, END, MOVING = [0, 8, 25], 60, 0.05


@dataclass
class Case:
    levels: dict[str, list[str]]
    mixing: dict[str, str]  # "matrix" or "within", by stratum
    features: str
    seed: int

    def __post_init__(self):
        rng, self.has = np.random.default_rng(self.seed), set(self.features.split()).__contains__
        self.ages, self.cells = not self.has("ageless"), list(product(*self.levels.values()))
        self.first, self.last = (list(self.levels.values())[k] for k in (0, -1))
        self.shares = {name: rng.dirichlet(np.full(len(own), 6)) for name, own in self.levels.items()}
        self.by_level = {
            name: dict(zip(levels, rng.uniform(low, high, len(levels)).tolist(), strict=True))
            for name, levels, low, high in [
                ("catches", self.first, 0.7, 1.4),
                ("clears", self.last, 1.5, 3),
                ("sheds", self.first, 0.6, 1.2),
                ("coverage", self.last, 0.1, 0.4),
                ("reach", self.first, 12, 20),
            ]
        }
        self.within, self.bands = rng.uniform(0.3, 0.9), rng.uniform(5, 15, (3, 3))
        self.matrices = {name: rng.uniform(0.1, 1.5, (len(own),) * 2) / len(own) for name, own in self.levels.items()}

    def sizes(self, stratum):
        """Of its levels in a steady state. People move from the first of the last stratum to its second."""
        sizes = self.shares[stratum].copy()
        if self.has("moves") and self.levels[stratum] is self.last:
            staying = -np.expm1(-MOVING * END) / (MOVING * END) if self.ages else 0.1 / (0.1 + MOVING)
            sizes[:2] += sizes[0] * (1 - staying) * np.array([-1, 1])
        return sizes

    def weights(self):
        """On the cases in each cell."""
        weights = np.ones((1, 1))
        for name in self.levels:
            sizes, within = self.sizes(name), self.within * (name in self.mixing)
            matrix = within * np.eye(len(sizes)) + (1 - within) * sizes
            weights = np.kron(weights, (self.matrices[name] if self.mixing.get(name) == "matrix" else matrix) / sizes)
        return weights

    def parts(self, suffix, value):
        """The tables of one cell. `value` gives what stands for a parameter."""
        has, (s, i, r), foi = self.has, (name + suffix for name in "SIR"), "foi" + suffix
        stay = {"duration": "gamma", "mean": f"1 / {value('clears')}", "shape": 2.5 if has("tau") else 2}
        flows = {
            f"{s} -> {i}": foi + (f" + bites * {value('sheds')}" if has("pools") else ""),
            f"{i} -> {r}": stay if has("stages") or has("tau") else value("clears"),
            f"{r} -> {s}": 0.03 * (has("waning") or not self.ages),
        }
        force = {"scale": value("catches"), "kernel": {"ages": AGES, "values": self.bands.tolist()} if self.ages else 9}
        if has("contacts"):
            force |= {"kernel": None, "contacts": epi.Contacts(self.bands / 3, AGES, "rows", "year")}
        if has("smooth"):
            force |= {"kernel": f"{value('sheds')} * 20 * exp(-a / {value('reach')} / 2) * (1 - b / 200)"}
        if has("seasons"):
            force |= {"scale": f"{value('catches')} * (1 + 0.1 * cos(2 * pi * t))"}
        if has("imports"):
            force |= {"imported": f"1e-3 * {value('reach')}"}
        dose = {f"{s} -> {r}": {"ages": [3], "shares": [value("coverage")]}}
        campaign = {f"{s} -> {r}": {"times": [0.4], "shares": [f"{value('coverage')} / 5"]}}
        return flows, force, dose if has("pulses") else {}, campaign if has("campaigns") else {}

    def model(self, compartments, forces, flows, shedding, **keys):
        infected = [name for name in compartments if name[0] == "I"]
        if self.has("pools"):
            forces = forces | {"shed": epi.Force(shedding, 2.0), "bites": epi.Force("W", 1.5)}
            flows, infected, keys = flows | {"-> W": "shed", "W ->": 4}, [*infected, "W"], keys | {"pools": ["W"]}
        host = epi.Population(END) if self.ages else epi.Population(ages=False, mortality=0.1)
        if self.has("unbounded"):
            host = epi.Population(np.inf, mortality=0.04)
        if self.has("fertility"):
            host = epi.Population(END, fertility="0.07 * between(a, 15, 40)")
        return epi.Model(compartments, infected, host, forces, flows, period=1 if self.has("seasons") else None, **keys)

    def stratified(self, **changes):
        flows, force, pulses, campaigns = self.parts("", str)
        strata = {
            name: epi.Stratum(
                dict(zip(own, self.shares[name].tolist(), strict=True)),
                {f"{own[0]} -> {own[1]}": MOVING} if self.has("moves") and own is self.last else {},
            )
            for name, own in self.levels.items()
        }
        mixing = {
            n: self.matrices[n] if kind == "matrix" else {"within": self.within} for n, kind in self.mixing.items()
        }
        return self.model(
            list("SIR"),
            {"foi": epi.Force({"I": "sheds"}, **force | changes, mixing=mixing)},
            flows,
            {"I": "catches"},
            strata=strata,
            parameters=self.by_level,
            pulses=pulses,
            campaigns=campaigns,
            outcomes={"cases": {"flow": "S -> I", "weight": "reach"}},
        )

    def by_hand(self):
        flows, forces, pulses, campaigns, outcomes = {}, {}, {}, {}, {}
        suffixes = ["_".join(("", *cell)) for cell in self.cells]

        def number(name, cell):
            return next(self.by_level[name][level] for level in cell if level in self.by_level[name])

        for cell, suffix, weights in zip(self.cells, suffixes, self.weights(), strict=True):
            own = self.parts(suffix, lambda name, cell=cell: repr(number(name, cell)))
            others = zip(suffixes, weights, self.cells, strict=True)
            forces[f"foi{suffix}"] = epi.Force({f"I{s}": w * number("sheds", c) for s, w, c in others}, **own[1])
            flows, pulses, campaigns = flows | own[0], pulses | own[2], campaigns | own[3]
            outcomes[suffix] = {"flow": f"S{suffix} -> I{suffix}", "weight": number("reach", cell)}
            if self.has("moves") and cell[-1] == self.last[0]:
                target = "_".join(("", *cell[:-1], self.last[1]))
                flows |= {f"{name}{suffix} -> {name}{target}": MOVING for name in "SIR"}
        born = map(np.prod, product(*self.shares.values()))
        return self.model(
            [name + suffix for suffix in suffixes for name in "SIR"],
            forces,
            flows,
            {f"I{suffix}": number("catches", cell) for suffix, cell in zip(suffixes, self.cells, strict=True)},
            births={"default": {f"S{suffix}": share for suffix, share in zip(suffixes, born, strict=True)}},
            pulses=pulses,
            campaigns=campaigns,
            outcomes=outcomes,
        )


TWO, THREE = {"sex": ["f", "m"]}, {"place": ["x", "y", "z"]}
CASES = [
    (THREE, {"place": "within"}, "pulses contacts"),
    (THREE, {"place": "matrix"}, "stages"),
    (THREE, {}, "pools"),
    (THREE, {"place": "within"}, "unbounded imports"),
    (THREE, {"place": "within"}, "fertility smooth"),
    (TWO, {"sex": "within"}, "moves pulses waning"),
    (THREE | TWO, {"place": "within", "sex": "matrix"}, "moves"),
    (THREE | TWO, {"place": "within", "sex": "within"}, "ageless moves pools"),
    (TWO, {"sex": "matrix"}, "ageless tau"),
    pytest.param(THREE, {"place": "matrix"}, "ageless seasons campaigns imports", marks=pytest.mark.slow),
    pytest.param(THREE, {"place": "within"}, "seasons pulses", marks=pytest.mark.slow),
]


def total(state, compartment):
    return sum(float(share) for name, share in state.prevalence.items() if name[0] == compartment)


@pytest.mark.parametrize(("levels", "mixing", "features"), CASES)
def test_strata_equal_the_model_written_out(levels, mixing, features):
    case = Case(levels, mixing, features, seed=len(features))
    tol = 1e-5 if case.has("seasons") else 1e-9
    ours, theirs = (epi.analyze(model, tol=tol) for model in (case.stratified(), case.by_hand()))
    assert ours.converged and theirs.converged and ours.endemic
    assert ours.r0.value == pytest.approx(theirs.r0.value, rel=10 * tol)
    for one, other in zip(ours.states, theirs.states, strict=True):
        assert (one.kind, one.verdict) == (other.kind, other.verdict)
        assert [total(one, name) for name in "SIR"] == pytest.approx([total(other, name) for name in "SIR"], 10 * tol)
        assert one.outcomes["cases"].value == pytest.approx(sum(x.value for x in other.outcomes.values()), 10 * tol)
        if case.has("seasons"):
            assert abs(one.multipliers[0].value) == pytest.approx(abs(other.multipliers[0].value), rel=1e-3)
        else:
            assert one.spectrum.bound.value == pytest.approx(other.spectrum.bound.value, rel=1e-6)
            values = ([z.value for z in state.spectrum.eigenvalues[:1]] for state in (one, other))
            assert next(values) == pytest.approx(next(values), rel=100 * tol)


def test_one_r0_calibrates_the_force_in_every_level():
    case = Case(THREE | TWO, {"place": "within", "sex": "matrix"}, "ageless moves", 1)
    calibrated = epi.analyze(case.stratified(r0=3))
    assert calibrated.scales["foi"].value * epi.analyze(case.by_hand()).r0.value == pytest.approx(3, rel=1e-9)


def test_a_simulation_equals_the_one_written_out():
    case = Case(THREE, {"place": "within"}, "pulses imports seasons", 2)
    ours, theirs = (epi.simulate(model, 1.5, start="steady", tol=1e-6) for model in (case.stratified(), case.by_hand()))
    assert ours.prevalence["I"][-1] == pytest.approx(sum(theirs.prevalence[f"I_{x}"][-1] for x in "xyz"), rel=1e-5)
