"""Warnings about interventions that the calibration of a force to `r0` would cancel."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.model import Model, compiled_of, without_controls
from spectral_epi.model.tree import Node, evaluate
from spectral_epi.solver.problem import Problem

from .implied import Course


def _parameters(model: Model, tree: Node) -> list[str]:
    return [name for name in model.parameters if name in tree.names]


def _is_controlled(model: Model, tree: Node) -> bool:
    return bool(tree.names & set(compiled_of(model).controls))


def _protections(problem: Problem, course: Course) -> Iterator[tuple[str, Node]]:
    """Flows and shares of births that put the uninfected at less risk even when there is no disease."""
    model, risk, infected = problem.model, course.risk, problem.infected
    for (origin, target), flow in problem.flows.items():
        # Between two compartments at risk, a flow that is only a number is taken for a change of behaviour.
        protects = risk[target] < risk[origin] and (not risk[target] or _parameters(model, flow.term.tree))
        if protects and not infected[target] and course.rates[origin, target]:
            yield flow.term.key, flow.term.tree
    for mother in map(int, risk.nonzero()[0]):
        shares = {newborn: share for (parent, newborn), share in problem.shares.items() if parent == mother}
        for newborn, share in shares.items():
            safer = risk[newborn] < max(risk[list(shares)]) and not infected[newborn]
            if safer and (not risk[newborn] or _parameters(model, share.term.tree)) and share(problem.probes).any():
                yield share.term.key, share.term.tree


def _cancelled(problem: Problem, course: Course) -> Iterator[str]:
    model = problem.model
    for key, tree in dict(_protections(problem, course)).items():
        if not _is_controlled(model, tree):
            names = _parameters(model, tree)
            mend = f'controls = ["{names[0]}"]' if len(names) == 1 else "a parameter that turns it off in `controls`"
            yield (
                f"{key} protects people as vaccination does, and the calibration to r0 includes it, so transmission "
                f"is raised until its effect on R is cancelled. If r0 is the value without it, give {mend}."
            )


def _weights(model: Model, calibrated: bool) -> Iterator[str]:
    for force in compiled_of(model).forces:
        contacts = model.forces[force.name].contacts
        if not (contacts and contacts.settings and isinstance(force.kernel, BandMatrix)):
            continue
        for setting, (tree, _) in zip(contacts.settings, force.kernel.terms, strict=True):
            key, names = f"forces.{force.name}.contacts.settings.{setting}", _parameters(model, tree)
            if _is_controlled(model, tree):
                if not isinstance(model.controls, Mapping) and evaluate(tree, without_controls(model).parameters) == 0:
                    name = next(name for name in names if name in model.controls)
                    yield (
                        f"{key}: a control in a list is set to zero for R0, which removes this setting. "
                        f"Give its value without intervention instead: controls = {{ {name} = 1 }}."
                    )
            elif calibrated and names and (weight := float(evaluate(tree, model.parameters))) != 1:
                usual = 0 if evaluate(tree, {**model.parameters, names[0]: 0.0}) == 1 else 1
                yield (
                    f"{key} has the weight {weight:.4g}, and the calibration to r0 includes it, so its effect on R is "
                    "cancelled. If it is an intervention, give the parameter's value without it: "
                    f"controls = {{ {names[0]} = {usual} }}."
                )


def miscalibrated(problem: Problem, course: Course) -> list[str]:
    calibrated = problem.calibrated
    return [*(_cancelled(problem, course) if calibrated else ()), *_weights(problem.model, calibrated)]
