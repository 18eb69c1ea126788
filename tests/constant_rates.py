"""Random textbook models with constant rates on unbounded ages, each with its ordinary differential equation."""

from dataclasses import dataclass

import numpy as np

import spectral_epi as epi

# Capital letters name compartments, U, V and W pools. A rate is a constant, or a multiple of a force.
KINDS = {
    "sis": ("S I", "S I f; I S g"),
    "sir": ("S I R", "S I f; I R g"),
    "sirs": ("S I R", "S I f; I R g; R S w"),
    "seir": ("S E I R", "S E f; E I g; I R g"),
    "seirs": ("S E I R", "S E f; E I g; I R g; R S w"),
    "vaccine": ("S P I R", "S I f; S P w; P S w; P I f; I R g"),
    "backward": ("S P I", "S I f; S P w; P S w; P I f; I S g"),
    "boosting": ("S I R P", "S I f; I R g; R P w; P S w; P R f"),
    "relapse": ("S E I", "S E f; E I w; I E g; I S w"),
    "fatal": ("S I R", "S I f; I R g; I - w"),
    "strains": ("S I J R", "S I f; S J h; I R g; J R g; R S w"),
    "vector": ("S I R", "S I f; I R g; R S w; - U d; U V h; U - d; V - d"),
    "water": ("S I R", "S I f; I R g; R S w; - W h; W - d"),
}


@dataclass
class Case:
    model: epi.Model
    names: list
    flows: list  # from, to, factor, force or None
    kernels: dict  # source, kernel
    mortality: float
    fertility: float | None

    def rate(self, y):
        """Of the shares and the pools; with no fertility, of the numbers over the population without disease."""
        state, hosts = dict(zip(self.names, y, strict=True)), len(self.model.compartments)
        total, change = y[:hosts].sum(), dict.fromkeys([*self.names, "-"], 0.0)
        for origin, target, factor, force in self.flows:
            source, kernel = self.kernels.get(force, (None, 1.0))
            moved = factor * kernel * state.get(origin, 1.0) * state.get(source, 1.0)
            moved = moved / total if source in self.model.compartments else moved
            change[origin], change[target] = change[origin] - moved, change[target] + moved
        change = np.array([change[name] for name in self.names])
        change[:hosts] -= self.mortality * y[:hosts]
        change[0] += self.fertility * total if self.fertility else self.mortality
        return change - (np.arange(len(y)) < hosts) * y * change[:hosts].sum() / total if self.fertility else change

    def point(self, state):
        shares, amounts = np.array(list(state.prevalence.values())), [a.value for a in state.pools.values()]
        deaths = sum(
            factor * state.prevalence[origin]
            for origin, to, factor, _ in self.flows
            if to == "-" and origin in state.prevalence
        )
        size = 1.0 if self.fertility else self.mortality / (self.mortality + deaths)
        return np.r_[shares * size, amounts]

    def eigenvalues(self, y):
        """Without the host's own mode, unless the disease kills in a host with constant births."""
        jacobian = np.array([self.rate(y + 1e-30j * step).imag / 1e-30 for step in np.eye(len(y))]).T
        if not self.fertility and any(to == "-" and origin in self.model.compartments for origin, to, *_ in self.flows):
            return np.linalg.eigvals(jacobian)
        hosts = np.arange(len(y)) < len(self.model.compartments)
        return np.linalg.eigvals((jacobian - np.outer(jacobian[:, 0], hosts))[1:, 1:])


def random_case(seed):
    rng = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    compartments, arrows = KINDS[kind][0].split(), [arrow.split() for arrow in KINDS[kind][1].split(";")]
    pools = [name for name in "UVW" if name in KINDS[kind][1]]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    fast, mortality, death = between(0.5, 100), between(0.01, 0.5), between(5, 50)
    sources = {"strains": ("I", "J"), "vector": ("V", "I"), "water": ("W", "I")}.get(kind, ("I",))
    kernels = {name: (source, fast * between(0.7, 15)) for name, source in zip("fh", sources, strict=False)}
    flows = []
    for origin, target, letter in arrows:
        factors = {"g": fast * between(0.5, 2), "w": between(0.02, 2), "d": death}
        factor = factors.get(letter, between(0.05, 0.5) if origin == "P" else 1.0)
        flows.append((origin, target, factor, letter if letter in kernels else None))
    fertility = mortality * between(1.1, 3) if rng.random() < 0.3 else None
    model = epi.Model(
        compartments,
        [name for name in compartments + pools if name in "EIJVW"],
        epi.Population(np.inf, mortality=mortality, fertility=fertility),
        {name: epi.Force(source, kernel=kernel) for name, (source, kernel) in kernels.items()},
        {f"{a.strip('-')} -> {b.strip('-')}": f"{k!r} * {force}" if force else k for a, b, k, force in flows},
        name=kind,
        pools=pools,
    )
    return Case(model, compartments + pools, flows, kernels, mortality, fertility)
