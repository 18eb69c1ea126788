"""The stable cycles at one point of a box, and the bifurcations at which one of them stops being stable."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.periodic.conversion import estimates, free_verdict
from spectral_epi.base.summary import listed
from spectral_epi.curves.axis import Axis
from spectral_epi.curves.curve import required
from spectral_epi.model.model import Model
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import Tip, Tracker
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import MOST_DOUBLED
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.findings import shortest
from spectral_epi.periodic.parameter import calibration_in, family_along
from spectral_epi.periodic.states import disease_free_state, periodic_states
from spectral_epi.periodic.threshold import periodic_thresholds

from .branch import ROUGH, StateTip
from .diagram import bifurcation_of, disease_free_branch
from .events import Event, doubled_start
from .result import PeriodicBifurcation
from .tracing import ALONG, Tracing


def _name(state: Converged) -> str:
    model = state.cycle.problem.model
    means = dict(zip(model.compartments, estimates(state, "means"), strict=False))
    absent = [name for name in model.infected if state.cycle.invaders and means.get(name) == 0]
    return f"{state.cycle.multiple}-cycle" + (f" without {listed(absent)}" if absent else "")


def _verdict(state: Converged) -> str:
    verdict = state.multipliers.verdict[0]
    return "undecided" if verdict == "stable" and not state.multipliers.counted else verdict


def stable_cycles(model: Model) -> list[tuple[str, Cycle]] | None:
    """With their names, up to the longest that is doubled. None unless every verdict of "stable" rests on a count."""
    threshold = periodic_thresholds(model, ALONG)[1]
    found = periodic_states(threshold, ALONG, 1)
    states = [state for state in found.endemic if state.cycle.multiple <= MOST_DOUBLED]
    verdicts = [(_verdict(state), _name(state), state.rough.cycle) for state in states]
    if not threshold.problem.imports:
        own = disease_free_state(threshold, ALONG).multipliers.verdict
        verdicts.append((free_verdict(*own, threshold.number)[0], "disease-free", threshold.free))
    if found.convergence_warnings or any(verdict == "undecided" for verdict, _, _ in verdicts):
        return None
    return [(name, cycle) for verdict, name, cycle in verdicts if verdict == "stable"]


def carried(model: Model, axes: Sequence[Axis], cycle: Cycle, start: Array, end: Array) -> list[tuple[str, Cycle]]:
    """The stable cycle, if any, to which one leads along the line between two positions."""
    at, length = calibration_in(model, axes, ALONG), float(np.linalg.norm(end - start))
    family = Family(lambda position: at(start + (end - start) * position / length), (0.0, length))
    first = replace(cycle, position=0.0)
    *_, last = first, *Tracker(family, ROUGH).steps(Tip((first,), heading=1.0))
    if last.position != length or not (state := Refinement(family, ALONG).converged(last)):
        return []
    is_whole = shortest(state.cycle, 1e-3).multiple == cycle.multiple
    return [(_name(state), state.rough.cycle)] if is_whole and _verdict(state) == "stable" else []


def _line(model: Model, axis: Axis, cycle: Cycle) -> tuple[Tracing, Cycle]:
    """With the cycle of the model at its place on the axis."""
    work = Tracing(family_along(model, axis, ALONG), axis, ALONG, lambda _: None)
    return work, work.family.moved(replace(cycle, position=np.nan), axis.position(model.parameters[axis.name]))


def _first_event(work: Tracing, tip: StateTip) -> list[Event]:
    return next(([item] for item in work.onwards(tip) if isinstance(item, Event)), [])


def nearest_bifurcations(model: Model, axis: Axis, cycle: Cycle) -> list[PeriodicBifurcation]:
    """The thresholds on an axis, and the first point each way on the branch of a cycle of the model."""
    work, cycle = _line(model, axis, cycle)
    disease_free_branch(work, [])
    events, work.parents = list(work.thresholds), [] if cycle.disease_free else [cycle]
    for guess in work.parents:  # it grows where a branch ends on that of half its period
        if start := work.state(guess):
            for heading in (1.0, -1.0):
                events += _first_event(work, StateTip((start.rough.cycle,), heading, state=start))
    return [bifurcation_of(model, axis, event) for event in events]


def past_doubling(model: Model, axis: Axis, cycle: Cycle) -> list[PeriodicBifurcation]:
    """If the doubling of a cycle of the model is subcritical, the first point on the doubled branch."""
    work, cycle = _line(model, axis, cycle)
    state = required(work.state(cycle))
    doubling = Event("period-doubling", cycle.position, 0.0, state, state.rough.cycle)
    first = required(doubled_start(doubling, work.family, work.state))
    events = _first_event(work, first) if first.state.multipliers.unstable else []
    return [bifurcation_of(model, axis, event) for event in events]
