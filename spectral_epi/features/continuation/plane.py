"""The bifurcation diagram in two parameters: every curve that is met, and what is stable between them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from spectral_epi.analysis.finding import healthy_text
from spectral_epi.base.errors import ModelError
from spectral_epi.base.progress import computation
from spectral_epi.base.summary import listed
from spectral_epi.curves.axis import LENGTH, Axis, values_at
from spectral_epi.curves.curve import attempt
from spectral_epi.equations.discretization import Settings
from spectral_epi.model.model import Model
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import MOST_DOUBLED
from spectral_epi.periodic.findings import SAME, apart
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.search.states import kind_of, steady_states
from spectral_epi.steady.spectrum.stability import stability
from spectral_epi.steady.threshold import thresholds

from .curve_equations import Node
from .periodic.plane_curve import across
from .periodic.result import PeriodicBifurcation, PeriodicDiagram
from .periodic.stable import carried, nearest_bifurcations, past_doubling, stable_cycles
from .plane_result import PlaneDiagram, plane_diagram
from .regions import Partition, Pixel, Stable, partition, position_of
from .result import Bifurcation, Diagram, shares_of
from .two_parameters import AnyNode, Track, hopf_beside, kind_of_node, real_crossing_beside, start_at

_log = logging.getLogger(__name__)

Along = Callable[[Model, Axis, Settings, bool], Diagram]  # makes a diagram in one parameter

_FOR_VERDICTS = 1e-6  # the tolerance of the states at which the regions are sampled


def _name(state: Equilibrium) -> str:
    kind, shares = kind_of(state), shares_of(state.fine)
    absent = [name for name in state.problem.model.infected if shares.get(name) == 0]
    return (
        f"{kind} without {listed(absent)}"
        if absent and kind == "endemic"
        else kind.replace("disease-free", healthy_text(state.problem.model))
    )


@dataclass
class _Work:
    """What has been found so far, kept outside the loops so that an interruption loses nothing."""

    model: Model
    axes: tuple[Axis, ...]
    settings: Settings
    along: Along
    tick: Callable[[float], object]
    tracks: list[Track] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    searched: set[object] = field(default_factory=set)
    samples: dict[Pixel, list[tuple[str, Any]] | None] = field(
        default_factory=dict
    )  # each stable state's name and cycle

    def _follow(self, start: Callable[[], AnyNode | Failure], origin: str) -> None:
        """A curve that is not known yet, and then those that branch from it."""
        if isinstance(node := attempt(start), Failure):
            cause = node.error.problem if isinstance(node.error, ModelError) else f"{node}."
            self.failures.append(f"No curve could be followed from {origin}: {cause}")
            return
        outside = np.abs(node.point.x[-2:] - LENGTH / 2).max() > LENGTH / 2 + 1e-9
        if outside or any(track.contains(node) for track in self.tracks):
            return
        self.tracks.append(track := Track(self.axes, [node]))
        track.follow(self.tick)
        self.branch_from(track)

    def branch_from(self, track: Track) -> None:
        for own, kind in track.special.items():
            if kind == "bogdanov-takens" and isinstance(own, Node):
                self._follow(partial(hopf_beside, own), f"the {kind} point at {track.where(own)}")
            elif kind in ("backward", "zero-hopf"):
                self._follow(partial(real_crossing_beside, own), f"the {kind} point at {track.where(own)}")
        for own, end in zip((track.nodes[0], track.nodes[-1]), track.ends, strict=True):
            if end == "zero frequency":
                self._follow(partial(real_crossing_beside, own), f"the end of a Hopf curve at {track.where(own)}")

    def follow_from(self, points: Iterable[Bifurcation | PeriodicBifurcation]) -> bool:
        """Whether they have shown a new curve."""
        known = len(self.tracks)
        for point in points:
            self._follow(partial(start_at, point, self.axes, self.settings.tol), f"the {point}")
        return len(self.tracks) > known

    def _is_new(self, *search: object) -> bool:
        """Each is made only once."""
        known = search in self.searched
        self.searched.add(search)
        return not known

    def search(self, varied: int, position: float) -> bool:
        """Along one parameter, with the other at a position."""
        if not self._is_new(varied, position):
            return False
        held = self.axes[1 - varied]
        _log.info("Searching for curves at %s", held.where(position))
        model = self.model.with_parameters({held.name: held.value(position)})
        return self.follow_from(_points(self.along(model, self.axes[varied], self.settings, False)))

    def explain(self, findings: Mapping[Stable, Pixel]) -> bool:
        """A curve passes between samples that differ, and so crosses a line through one. Whether that shows it."""
        return any(self.search(k, position_of(pixel)[1 - k]) for k in (0, 1) for pixel in findings.values())

    def model_at(self, positions: Array) -> Model:
        values = values_at(self.axes, positions)
        return self.model.with_parameters({axis.name: value for axis, value in zip(self.axes, values, strict=True)})

    def stable_states(self, pixel: Pixel) -> list[tuple[str, Any]] | None:
        settings = Settings(max(self.settings.tol, _FOR_VERDICTS), self.settings.method)
        found = steady_states(thresholds(self.model_at(position_of(pixel)), settings)[1])
        verdicts = {state: stability(state).verdict[0] for state in found.equilibria}
        if found.convergence_warnings or "undecided" in verdicts.values():
            return None
        return [(_name(state), None) for state, verdict in verdicts.items() if verdict == "stable"]

    def _stable_at(self, pixel: Pixel) -> Stable | None:
        if pixel not in self.samples:
            found = attempt(partial(self.stable_states, pixel))
            self.samples[pixel] = None if isinstance(found, Failure) else found
            self.tick(1)
        return None if (states := self.samples[pixel]) is None else tuple(sorted(name for name, _ in states))

    def regions(self) -> Partition:
        while True:
            curves = [curve for track in self.tracks if ((curve := track.result()).multiple or 1) <= MOST_DOUBLED]
            found = partition([curve.positions(self.axes) for curve in curves], self._stable_at, self.samples)
            if not any(self.explain(own) for own in map(found.findings, range(len(found.samples))) if len(own) > 1):
                return found


class _CycleWork(_Work):
    """A whole diagram of cycles is dear, so only the branches are followed in which the samples differ."""

    def stable_states(self, pixel: Pixel) -> list[tuple[str, Any]] | None:
        return stable_cycles(self.model_at(position_of(pixel)))

    def branch_from(self, track: Track) -> None:
        """Beside a subcritical doubling lies a fold, and the strip between them is often too thin to be sampled."""
        kind, _, multiple = kind_of_node(track.nodes[0])
        if kind == "period-doubling" and 2 * (multiple or 1) <= MOST_DOUBLED:
            for node in (track.nodes[0], track.nodes[-1]):
                model, axis = self.model_at(node.point.x), self.axes[across(node.point)]
                self.follow_from(attempt(partial(past_doubling, model, axis, node.chart.cycle)) or [])

    def _supply(self, cycle: Cycle, pixel: Pixel, other: Pixel) -> bool:
        """Whether a cycle of one sample leads to a stable one that the search has missed at another."""
        if cycle.disease_free or not self._is_new(cycle, other):
            return False
        known = self.samples[other] or []
        found = attempt(partial(carried, self.model, self.axes, cycle, position_of(pixel), position_of(other))) or []
        new = [(name, own) for name, own in found if all(name != old or apart(own, it) > SAME for old, it in known)]
        self.samples[other] = known + new
        return bool(new)

    def _bound(self, cycle: Cycle, pixel: Pixel, varied: int) -> bool:
        """Whether its branch along one parameter meets a new curve."""
        if not self._is_new(cycle, varied):
            return False
        _log.info("Following a cycle of period %g along %s", cycle.period, self.axes[varied].name)
        points = attempt(partial(nearest_bifurcations, self.model_at(position_of(pixel)), self.axes[varied], cycle))
        return self.follow_from(points or [])

    def explain(self, findings: Mapping[Stable, Pixel]) -> bool:
        lacking = [
            (cycle, pixel, other)
            for (names, pixel), (others, other) in permutations(findings.items(), 2)
            for name, cycle in self.samples[pixel] or []
            if others.count(name) < names.count(name)
        ]
        return any(self._supply(*own) for own in lacking) or any(
            self._bound(cycle, pixel, varied) for varied in (0, 1) for cycle, pixel, _ in lacking
        )


def _points(diagram: Diagram) -> tuple[Bifurcation, ...]:
    if diagram.interrupted:
        raise KeyboardInterrupt
    return diagram.points


def plane(
    diagram: Diagram,
    axes: tuple[Axis, ...],
    settings: Settings,
    along: Along,
    progress: bool,
) -> PlaneDiagram:
    """`diagram` is that of the first parameter at the model's own value of the second, and `along` makes others."""
    model, regions, interrupted = diagram.model, None, False
    with computation("curves", model.file, shown=progress, unit="points") as tick:
        work = (_CycleWork if isinstance(diagram, PeriodicDiagram) else _Work)(model, axes, settings, along, tick)
        try:
            if axes[1].lo <= model.parameters[axes[1].name] <= axes[1].hi or diagram.interrupted:
                work.follow_from(_points(diagram))
            else:
                work.search(0, LENGTH / 2)
            regions = work.regions()
        except KeyboardInterrupt:
            interrupted = True
            work.failures.append("Interrupted: this is only what had been found by then.")
        curves = [track.result() for track in work.tracks]
    return plane_diagram(diagram, axes, curves, regions, work.failures, settings.tol, interrupted)
