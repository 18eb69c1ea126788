"""Pulses: at an exact age, a share of one compartment moves to another. They are the jumps of the transport."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh

from ...base.errors import ModelError
from ...model.compiled import CompiledPulse, Term
from ...model.tree import evaluate
from .host import Host
from .rates import AgeRate, bind_rate, values_for

_SAME_AGE = 1e-12  # relative; ages this close share an edge of the mesh


@dataclass(frozen=True, eq=False)
class Dose:
    """One age of one pulse."""

    pair: tuple[int, int]  # (from, to)
    age: float
    rate: AgeRate  # whose value at that age is the share

    @property
    def share(self) -> Array:
        return self.rate.unchecked(np.array([self.age]))[..., 0]


def _rounds(doses: Sequence[Dose]) -> list[list[Dose]]:
    """At one age, different pulses act together. Doses of one pulse that a parameter has brought together follow
    each other, so that results are continuous in that parameter."""
    rounds: dict[int, list[Dose]] = {}
    given = Counter[tuple[int, int]]()
    for dose in doses:
        rounds.setdefault(given[dose.pair], []).append(dose)
        given[dose.pair] += 1
    return list(rounds.values())


def by_age(doses: Sequence[Dose]) -> Iterator[tuple[float, list[Dose]]]:
    return ((age, list(group)) for age, group in groupby(doses, lambda dose: dose.age))


def _check(doses: Sequence[Dose], names: Sequence[str]) -> None:
    for dose in doses:
        if not 0 <= (share := float(dose.share)) <= 1 + 1e-14:
            given = ", ".join(f"{name} = {value:g}" for name, value in dose.rate.values.items())
            mend = f" If it is a percentage, write {share / 100:.10g}." if 1.5 < share <= 100 else ""
            raise ModelError(
                f"the share at age {dose.age:g} is {share:.10g}{given and f', with {given}'}. "
                f"It must be from 0 to 1.{mend}",
                dose.rate.term.key,
            )
    check_sums(doses, names)


def check_sums(doses: Sequence[Dose], names: Sequence[str], times: Array | None = None) -> None:
    """The `times` are those at which the doses are sampled, if they are."""
    for age, group in by_age(doses):
        for together in _rounds(group):
            for dose in together:
                total = np.asarray(sum(other.share for other in together if other.pair[0] == dose.pair[0]))
                if total.max() > 1 + 1e-12:
                    when = "" if times is None else f" at time {times[total.argmax()]:.6g}"
                    raise ModelError(
                        f"the pulses from {names[dose.pair[0]]} at age {age:g} together move a share {total.max():.10g}"
                        f"{when}. Each is a share of the same people, so make them sum to at most 1.",
                        dose.rate.term.key,
                    )


def _share(term: Term, parameters: Mapping[str, float], host: Host) -> AgeRate:
    """A plain number is left for `_check`, which knows its age."""
    if term.tree.names <= parameters.keys():
        return AgeRate(term, dict(values_for(term.tree.names, parameters)), np.empty(0))
    return bind_rate(term, parameters, host.end, host.unbounded)


def bind_pulses(
    pulses: Sequence[CompiledPulse], parameters: Mapping[str, float], host: Host, names: Sequence[str]
) -> tuple[Dose, ...]:
    """In order of age. On unbounded ages, those past the cut-off reach nobody, and are left out."""
    doses: list[Dose] = []
    for age, k in sorted((float(evaluate(pulse.age.tree, parameters)), k) for k, pulse in enumerate(pulses)):
        pulse, last = pulses[k], np.inf if host.unbounded else host.end
        if not (0 <= age < last * (1 - _SAME_AGE) or pulse.ends_stay):
            raise ModelError(
                f"the age is {age:g}, but ages run from 0 to {last:g}. Give one before the last, in the same unit.",
                pulse.age.key,
            )
        previous = doses[-1].age if doses else 0.0
        if age - previous <= _SAME_AGE * max(age, 1e-3 * host.end):
            age = previous
        if age < host.end * (1 - _SAME_AGE):
            doses.append(Dose(pulse.pair, age, _share(pulse.share, parameters, host)))
    _check(doses, names)
    return tuple(doses)


def jump_of(doses: Sequence[Dose], width: int) -> tuple[Array, dict[Dose, Array]]:
    """The matrix (to, from) of the doses at one age, and for each the row that gives the number whom it moves."""
    shares = {dose: np.minimum(dose.share, 1.0) for dose in doses}
    jump = np.tile(np.eye(width), (*np.broadcast_shapes(*map(np.shape, shares.values())), 1, 1))
    moved: dict[Dose, Array] = {}
    for together in _rounds(doses):
        moved |= {dose: shares[dose][..., None] * jump[..., dose.pair[0], :] for dose in together}
        for dose in together:
            jump[..., dose.pair[0], :] -= moved[dose]
            jump[..., dose.pair[1], :] += moved[dose]
    return np.maximum(jump, 0), moved


def edge_at(mesh: Mesh, age: float) -> int:
    k = int(np.abs(mesh.edges[:-1] - age).argmin())
    assert abs(mesh.edges[k] - age) <= 1e-9 * mesh.edges[-1], "every mesh passes through the problem's breakpoints"
    return k


def jumps_on(mesh: Mesh, doses: Sequence[Dose], width: int) -> dict[int, Array]:
    """The matrix at the left edge of each panel that has one. That of panel 0 acts on the newborns."""
    return {edge_at(mesh, age): jump_of(group, width)[0] for age, group in by_age(doses)}
