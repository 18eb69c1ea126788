"""Warnings about the calibration of forces to `r0`: interventions that it would cancel, and an R0 that it misses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.problem import Problem
from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.model import Model, compiled_of, without_controls
from spectral_epi.model.tree import TIME, Node, differentiate, evaluate

from .implied import Course, protective_flows, reachable, without_infection


def _parameters(model: Model, tree: Node) -> list[str]:
    return [name for name in model.parameters if name in tree.names]


def _is_controlled(model: Model, tree: Node) -> bool:
    return bool(tree.names & set(compiled_of(model).controls))


def _protections(problem: Problem, course: Course) -> Iterator[tuple[str, Node]]:
    """Flows, pulses and shares of births that put the uninfected at less risk even when there is no disease."""
    model, risk, infected = problem.model, course.risk, problem.infected
    for (_, target), flow in protective_flows(problem, course).items():
        # Between two compartments at risk, a flow that is only a number is taken for a change of behaviour.
        if not risk[target] or _parameters(model, flow.term.tree):
            yield flow.term.key, flow.term.tree
    for dose in problem.pulses:
        if risk[dose.pair[1]] < risk[dose.pair[0]] and dose.share:
            yield dose.rate.term.key, dose.rate.term.tree
    for campaign in compiled_of(model).campaigns if model.period is not None else ():
        if risk[campaign.target] < risk[campaign.origin]:
            yield campaign.share.key, campaign.share.tree
    for mother in map(int, risk.nonzero()[0]):
        shares = {newborn: share for (parent, newborn), share in problem.shares.items() if parent == mother}
        for newborn, share in shares.items():
            siblings = [other for other in shares if problem.cell_of[other] == problem.cell_of[newborn]]
            safer = risk[newborn] < max(risk[siblings]) and not infected[newborn]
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


def _populated(problem: Problem, values: Mapping[str, float]) -> Array:
    """A flag for the compartments that have people in them when there is no infection."""
    known, pulses = without_infection(problem, values), [(dose.pair, dose.rate) for dose in problem.pulses]
    moves = {
        pair
        for pair, rate in [*problem.flows.items(), *problem.shares.items(), *pulses]
        if not rate.term.tree.names <= set(known) or np.any(evaluate(rate.term.tree, known))
    }
    mothers = {mother for mother, _ in problem.shares}
    born = [k for k in range(problem.width) if all((mother, k) in moves for mother in mothers)]
    return np.asarray(reachable(problem.width, moves)[:, born or [0]].any(axis=1))


def _common_factor(problem: Problem, force: str) -> tuple[str, list[str]] | None:
    """The key of a flow, and its parameters, if they scale infection by `force` alike for all who are at risk."""
    model, infected = problem.model, problem.infected
    values = without_controls(model).parameters
    populated = _populated(problem, values)
    terms = {
        pair: flow.term
        for pair, flow in problem.driven.items()
        if force in flow.term.tree.names and populated[pair[0]] and infected[pair[1]] and not infected[pair[0]]
    }
    known = without_infection(problem, values)
    if not terms or any(not term.tree.names <= set(known) for term in terms.values()):
        return None

    def risks(changes: Mapping[str, float]) -> Array:
        total = np.zeros((problem.width, len(problem.probes)))
        for (origin, _), term in terms.items():
            total[origin] += differentiate(term.tree, {**known, **changes}, force)[1]
        return total

    def scales_all(name: str) -> bool:
        ratios = risks({name: 0.9 * values[name]})[risk > 0] / risk[risk > 0]
        return bool(np.allclose(ratios, ratios[0]) and not np.isclose(ratios[0], 1))

    risk, key = risks({}), next(iter(terms.values())).key
    if not (risk > 0).any() or np.allclose(risk[risk > 0], 1):
        return None
    free = [name for name in values if name not in compiled_of(model).controls]
    used = [name for name in free if any(name in term.tree.names for term in terms.values())]
    names = [name for name in used if values[name] != 1 and scales_all(name)]
    return (key, names) if names or (not used and np.ptp(risk[risk.any(axis=1)]) == 0) else None


def _cancelled_factors(problem: Problem) -> Iterator[str]:
    for force in problem.forces:
        if force.r0 is None or not (found := _common_factor(problem, force.name)):
            continue
        key, names = found
        start = f"{key}: the calibration to r0 cancels the factor"
        if not names:
            yield f"{start} on {force.name}. If it is an intervention, make it a parameter in `controls`."
            continue
        flow = next(flow.term.tree for flow in problem.driven.values() if flow.term.key == key)
        known = without_infection(problem, problem.model.parameters)
        usual = int(not np.any(differentiate(flow, {**known, names[0]: 0.0}, force.name)[1]))
        yield (
            f"{start} with {', '.join(names)}, which so has no effect on R. If it is an intervention, give its value "
            f"without it: controls = {{ {names[0]} = {usual} }}."
        )


def _weights(model: Model, calibrated: bool) -> Iterator[str]:
    for force in compiled_of(model).forces if model.forces else ():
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
            elif calibrated and names and TIME not in tree.names and (weight := evaluate(tree, model.parameters)) != 1:
                usual = 0 if evaluate(tree, {**model.parameters, names[0]: 0.0}) == 1 else 1
                yield (
                    f"{key} has the weight {weight:.4g}, and the calibration to r0 includes it, so its effect on R is "
                    "cancelled. If it is an intervention, give the parameter's value without it: "
                    f"controls = {{ {names[0]} = {usual} }}."
                )


def _calibrated_twice(problem: Problem) -> Iterator[str]:
    """Forces that each have an `r0`, and whose cases are sources of one another. Those of two strains are not."""
    named, width = [force for force in problem.forces if force.r0 is not None], problem.width
    if len(named) < 2:
        return
    infected = np.r_[problem.infected, problem.infected_pools]  # the nodes are compartments, pools, and then forces
    nodes = {force.name: len(infected) + k for k, force in enumerate(problem.forces)}
    links = [(k, nodes[force.name]) for force in problem.forces for k in force.sources]
    links += [(width + k, nodes[force.name]) for force in problem.forces for k in force.pool_sources]
    pool_flows = [([k if k is None else width + k for k in pair], flow) for pair, flow in problem.pool_flows.items()]
    for (origin, target), flow in [*problem.flows.items(), *pool_flows]:
        if target is None or not infected[target]:
            continue
        if origin is None or not infected[origin]:
            links += [(nodes[name], target) for name in nodes if name in flow.term.tree.names]
        elif flow(problem.probes).any():
            links.append((origin, target))
    reach = reachable(len(infected) + len(nodes), links)
    mutual = reach & reach.T
    loops = [tuple(other.name for other in named if mutual[nodes[force.name], nodes[other.name]]) for force in named]
    for loop in dict.fromkeys(loop for loop in loops if len(loop) > 1):
        yield (
            f"The forces {', '.join(loop)} spread one infection, but each is calibrated to its r0 as if it were the "
            "only force, so that is not the model's R0. Give them a common `scale` instead; or keep one force with r0, "
            f'and put the relative risks in the flows, as in "5 * {loop[0]}".'
        )


def miscalibrated(problem: Problem, course: Course) -> list[str]:
    calibrated = problem.calibrated
    cancelled = [*_cancelled(problem, course), *_cancelled_factors(problem)] if calibrated else []
    return [*cancelled, *_calibrated_twice(problem), *_weights(problem.model, calibrated)]
