"""A model whose rates change with time: when they jump, its campaigns, and its problem at any time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.panels import merge
from age_operators.mesh.piecewise import Unresolved, approximate_checked

from ..base.errors import ModelError, located
from ..model.compiled import Compiled, Term
from ..model.mixing import BandMatrix
from ..model.model import Model, compiled_of, frozen_at
from ..model.timing import timed_terms
from ..model.tree import TIME, factors_of
from .coefficients.campaigns import Round, rounds_of
from .coefficients.pulses import check_sums
from .coefficients.rates import AgeRate, bind_rate, has_python, scalar, scattered
from .coefficients.reference import averaged, reference
from .coefficients.time_checks import check_in_time, jumps_in_time, sample_in_time
from .coefficients.timed_kernels import TimedKernels, timed_kernels
from .problem import Problem, bind

_SAMPLES = 256  # of a period, at which rates are checked; a span without a period has more
_SURVEYS = 5  # times at which a rate's shape in age is surveyed, besides one between each two jumps


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rates are continuous from the right, and a campaign acts before the rates of its time."""

    period: float | None
    span: tuple[float, float]  # over which the rates are known to be valid: one period, if there is one
    switches: Array  # the jumps and kinks of rates in the span
    rounds: tuple[Round, ...]  # the campaigns, in the order of their times
    kernels: tuple[TimedKernels | None, ...]  # for each force
    surveys: tuple[AgeRate, ...]  # rates at several times, and the campaigns' shares: a mesh must resolve them all
    signals: tuple[Callable[[Array], Array], ...]  # each rate that varies, as a function of time alone
    varying_fixed_rates: bool  # whether any flow that no force drives is among them
    idle: frozenset[Term]  # those that are zero at every time

    def _offsets(self, begin: float, end: float) -> Array:
        period = self.period
        return period * np.arange(np.floor(begin / period) - 1, np.ceil(end / period) + 1) if period else np.zeros(1)

    def _slack(self, begin: float, end: float) -> float:
        return 64 * EPS * max(abs(begin), abs(end), self.period or 0.0)

    def _within(self, times: Array, begin: float, end: float) -> Array:
        if not len(times):
            return times
        times, slack = np.unique(self._offsets(begin, end)[:, None] + times), 4 * self._slack(begin, end)
        times = times[(times > begin + slack) & (times < end - slack)]
        return times[np.diff(times, prepend=-np.inf) > slack]

    def jumps(self, begin: float, end: float) -> Array:
        """The times strictly between these at which a rate jumps or kinks, or a campaign is held."""
        return self._within(np.append(self.switches, [campaign.time for campaign in self.rounds]), begin, end)

    def campaigns(self, begin: float, end: float) -> list[tuple[float, Round]]:
        """Those from `begin` to just before `end`, with their times."""
        slack = 4 * self._slack(begin, end)
        every = (
            (offset + campaign.time, campaign)
            for offset in self._offsets(begin, end).tolist()
            for campaign in self.rounds
        )
        return [(time, campaign) for time, campaign in every if begin - slack <= time < end - slack]

    def inside(self, times: Array, begin: float, end: float) -> Array:
        """The times, moved off the ends of an interval between jumps, so that rates are sampled from its own side."""
        slack = min(self._slack(begin, end), (end - begin) / 2)
        return np.clip(times, begin + slack, end - slack)

    def fields_at(self, problem: Problem, times: Array | float, kernels: bool = True) -> dict[str, Any]:
        """Those of a problem's fields that depend on time. See `Problem.at_times`."""
        phases = np.asarray(times, dtype=float)
        phases = phases % self.period if self.period else phases
        age_axes = dict.fromkeys([*problem.pool_flows.values(), *problem.gains.values()], 0)
        age_axes |= {dose.rate: 1 for dose in problem.pulses}

        def timed(rate: AgeRate) -> AgeRate:
            value: Any = phases.reshape(-1, *(1,) * age_axes.get(rate, 2)) if phases.ndim == 1 else phases[()]
            return replace(rate, values={**rate.values, TIME: value})

        return _changed(problem, timed, [kernel(phases) if kernel and kernels else None for kernel in self.kernels])

    @cached_property
    def _pieces(self) -> Array:
        edges = np.r_[self.span[0], self.switches[self.switches > self.span[0]], self.span[1]]
        found = [_survey(signal, edges).edges for signal in self.signals]
        return np.concatenate([edges[:0], *(own[1:][np.diff(own) > 1e-7 * np.ptp(edges)][::2] for own in found)])

    def landmarks(self, begin: float, end: float) -> Array:
        """Times that crowd where rates change quickly. A step that crosses few of them cannot miss a brief event."""
        return self._within(self._pieces, begin, end)


def _survey(signal: Callable[[Array], Array], edges: Array) -> Any:
    try:
        found = approximate_checked(lambda x: signal(x + edges[0]), edges - edges[0], 1, 20_000, edges[:0])
    except Unresolved as error:
        raise ModelError(
            f"the rates change too often or too roughly to follow, as near time {error.age + edges[0]:.6g}. "
            "If they repeat, give the `period`; otherwise smooth them, or simulate a shorter time."
        ) from None
    return replace(found, edges=found.edges + edges[0])


def _signal(term: Term, values: Mapping[str, Any], ages: Array, times: Array) -> Array:
    return sample_in_time(term, values, ages, times.ravel()).mean(axis=0).reshape(times.shape)


def _each_rate(part: Any, change: Callable[[AgeRate], AgeRate]) -> Any:
    """A part of a problem, with each rate that depends on time changed."""
    if isinstance(part, AgeRate):
        return change(part) if TIME in part.term.tree.names else part
    if part is None:
        return None
    if isinstance(part, dict):
        return {key: _each_rate(rate, change) for key, rate in part.items()}
    return tuple(replace(dose, rate=change(dose.rate)) if TIME in dose.rate.values else dose for dose in part)


def _changed(problem: Problem, change: Callable[[AgeRate], AgeRate], kernels: list[Any]) -> dict[str, Any]:
    """The fields of a problem that may depend on time."""
    forces = [
        force if kernel is None else replace(force, kernels=kernel)
        for force, kernel in zip(problem.forces, kernels, strict=True)
    ]
    names = ("flows", "excess_mortality", "pool_flows", "imported", "pulses", "mortality", "gains", "fertility")
    return {"forces": tuple(forces), **{name: _each_rate(getattr(problem, name), change) for name in names}}


def period_of(model: Model) -> float | None:
    term = compiled_of(model).period
    period = scalar(term, model.parameters) if term else None
    if period is not None and not 1e-9 < period < 1e12:
        raise ModelError(
            f"{period:g} is not a period. Give a positive length of time, such as 1.", "period", model.file
        )
    return period


def _sample_times(span: tuple[float, float], switches: Array, count: int) -> Array:
    """Spread so as to fall in step with no rhythm, with some close to each side of each jump."""
    edges = np.unique(np.concatenate([span, switches]))
    between = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1e-7, 0.381966, 1 - 1e-7])
    return np.unique(np.append(between, span[0] + (span[1] - span[0]) * scattered(count - 1)))


@lru_cache(maxsize=4)
def _names_besides_strengths(compiled: Compiled) -> frozenset[str]:
    """The entries of a matrix on bands count as strengths too, if it is sampled afresh at each time."""
    if compiled.strata:
        return compiled.names_besides_strengths
    matrices = [term for own in compiled.forces if isinstance(own.kernel, BandMatrix) for term in own.kernel_terms]
    timed = {term.key for term in matrices if TIME in term.tree.names}
    others = (tree.names for term in compiled.terms if term.key not in timed for tree in term.trees)
    return compiled.names_besides_strengths & frozenset().union(*others)


def _with_strengths(like: Problem, model: Model) -> Problem | None:
    """A variant of a problem with the model's strengths of the forces, if they are all that differs."""
    compiled, parameters = compiled_of(model), model.parameters
    if compiled is not compiled_of(like.model) or compiled.python_calls or model.pools:
        return None
    if any(like.model.parameters.get(name) != parameters.get(name) for name in _names_besides_strengths(compiled)):
        return None
    forces = (
        replace(
            force,
            scale=scalar(given.scale, parameters) if given.scale and TIME not in given.scale.tree.names else 1.0,
            r0=scalar(given.r0, parameters) if given.r0 else None,
        )
        for force, given in zip(like.forces, compiled.forces, strict=True)
    )
    return like.variant(model=model, forces=tuple(forces))


def bind_in_time(
    model: Model, effort: int = 0, span: tuple[float, float] = (0.0, 1.0), like: Problem | None = None
) -> Problem:
    """The problem with its `schedule`, valid over the `span` or, if it has a period, always.

    Left as it is, it has the rates of the span's beginning. A model without time has no schedule. If it differs from
    the problem `like`, of the same effort and span, only in the strength of the forces, it is a variant of that.
    """
    compiled = compiled_of(model)
    if not compiled.timed:
        return bind(model, effort)
    with located(file=model.file):
        period, begin = period_of(model), span[0]
        span = (0.0, period) if period else span
        frozen, like = frozen_at(model, span[0]), like and _with_strengths(like, model)
        first = like or bind(frozen, effort)
        host, parameters = first.host, frozen.parameters
        typical = reference(compiled, parameters)[1]
        terms = [term for term in timed_terms(compiled) if not term.key.startswith("campaigns")]
        values = {
            **dict.fromkeys(model.pools, 0.0),
            **dict.fromkeys(model.forces, 1 / host.end),
            **parameters,
            **typical,
        }
        switches = jumps_in_time(terms, parameters, span, period)
        signals = tuple(partial(_signal, term, values, first.probes[::8]) for term in terms)
        if python := [signal for term, signal in zip(terms, signals, strict=True) if has_python(term.tree)]:
            edges = np.unique(np.r_[span, switches])
            found = (_survey(signal, edges).singular_points(edges) for signal in python)
            switches = np.unique(np.concatenate([switches, *found, span[:1]]))
        times = _sample_times(span, switches, _SAMPLES if period else 16 * _SAMPLES)
        check_in_time(terms, values, first.probes, times, period)
        ages = np.append(first.probes, host.end * 0.6 ** np.arange(8, 16))  # a kernel's jumps are the same at all times
        kernels = tuple(timed_kernels(given, parameters, host, effort, (times, ages)) for given in compiled.forces)
        idle = frozenset(t for t in terms if not sample_in_time(t, values, first.probes, times).any())
        if like and like.schedule:
            schedule = replace(like.schedule, switches=switches, kernels=kernels, signals=signals, idle=idle)
            return like.variant(schedule=schedule, **schedule.fields_at(like, begin))

        # The shape in age may differ from time to time.
        surveyed = _sample_times(span, switches[:50], _SURVEYS)[1::2].tolist()
        surveys: list[AgeRate] = []

        def with_every_break(rate: AgeRate) -> AgeRate:
            own = [
                bind_rate(rate.term, {**parameters, **typical, TIME: time}, host.end, host.unbounded)
                for time in (surveyed if "a" in rate.term.tree.names else ())
            ]
            surveys.extend(other for other in own if other.smooth)
            return replace(rate, breaks=merge(rate.breaks, *(other.breaks for other in own), end=host.end)[1:-1])

        changes = _changed(first, with_every_break, [kernel and kernel(np.array(span[0])) for kernel in kernels])
        ends = np.cumsum([0, *(force.rank for force in changes["forces"])]).tolist()
        changes["forces"] = tuple(replace(f, channels=slice(*ends[k : k + 2])) for k, f in enumerate(changes["forces"]))
        rounds = rounds_of(first, period)
        surveys += dict.fromkeys(share for campaign in rounds for _, _, share in campaign.moves)
        undriven = any(
            t.key.startswith(("flows", "vital", "strata", "population")) and not t.tree.names & model.forces.keys()
            for t in terms
        )
        schedule = Schedule(period, span, switches, rounds, kernels, tuple(surveys), signals, undriven, idle)
        problem = first.with_(model=model, schedule=schedule, **changes)
        check_sums(problem.at_times(times, kernels=False).pulses, problem.names, times)
        return problem.with_(**schedule.fields_at(problem, begin))


def within_span(problem: Problem, begin: float, end: float) -> Problem:
    """Without the tables of fertility for years that have no weight between these times."""

    def has_weight(gain: AgeRate) -> bool:
        hats = [own.data for own in factors_of(gain.term.tree) if own.operator == "knots"]
        return all(np.interp(np.clip(times, begin, end), times, values).any() for times, values in hats)

    gains = {key: gain for key, gain in problem.gains.items() if has_weight(gain)}
    if len(gains) == len(problem.gains) or not gains or (problem.schedule and problem.schedule.period):
        return problem
    return problem.with_(gains=gains, shapes={key: problem.shapes[key] for key in gains})


def problem_at(problem: Problem, time: float) -> Problem:
    """The autonomous problem that has the rates of one time, and no campaigns. Its channels are the same.

    With a period, fertility and mortality are their means."""
    if problem.schedule is None:
        return problem
    phase = time % problem.schedule.period if problem.schedule.period else time
    model = frozen_at(problem.model, phase)
    fields = problem.schedule.fields_at(problem, time)
    if period := problem.schedule.period:  # a season's births and deaths need not sustain any state

        def mean(rate: AgeRate) -> AgeRate:
            return replace(rate, term=averaged(rate.term, period))

        fields |= {name: _each_rate(fields[name], mean) for name in ("mortality", "gains")}
    return problem.with_(model=model, schedule=None, **fields)
