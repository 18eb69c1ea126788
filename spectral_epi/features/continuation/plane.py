"""The bifurcation diagram in two parameters: every curve that is met, and what is stable between them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from age_operators.failure import Failure
from spectral_epi.base.errors import ModelError
from spectral_epi.base.progress import computation
from spectral_epi.base.summary import listed
from spectral_epi.curves.axis import LENGTH, Axis, values_at
from spectral_epi.curves.curve import attempt
from spectral_epi.equations.discretization import Settings
from spectral_epi.model.model import Model
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.search.states import kind_of, steady_states
from spectral_epi.steady.spectrum.stability import stability
from spectral_epi.steady.threshold import thresholds

from .curve_equations import Node
from .plane_result import PlaneDiagram, plane_diagram
from .regions import Partition, Pixel, Stable, partition, position_of
from .result import Diagram, shares_of
from .two_parameters import AnyNode, Track, hopf_beside, real_crossing_beside, start_at

_log = logging.getLogger(__name__)

_FOR_VERDICTS = 1e-6  # the tolerance of the states at which the regions are sampled


def _name(state: Equilibrium) -> str:
    kind, shares = kind_of(state), shares_of(state.fine)
    absent = [name for name in state.problem.model.infected if shares.get(name) == 0]
    return f"{kind} without {listed(absent)}" if absent and kind == "endemic" else kind


def _stable_at(model: Model, axes: tuple[Axis, ...], settings: Settings, pixel: Pixel) -> Stable | None:
    def counted() -> Stable | None:
        values = {axis.name: value for axis, value in zip(axes, values_at(axes, position_of(pixel)), strict=True)}
        found = steady_states(thresholds(model.with_parameters(values), settings)[1])
        verdicts = {state: stability(state).verdict[0] for state in found.equilibria}
        if found.convergence_warnings or "undecided" in verdicts.values():
            return None
        return tuple(sorted(_name(state) for state, verdict in verdicts.items() if verdict == "stable"))

    stable = attempt(counted)
    return None if isinstance(stable, Failure) else stable


@dataclass
class _Work:
    """What has been found so far, kept outside the loops so that an interruption loses nothing."""

    model: Model
    axes: tuple[Axis, ...]
    tol: float
    diagram: Callable[[Model, Axis], Diagram]
    tick: Callable[[float], object]
    tracks: list[Track] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    searched: set[tuple[int, float]] = field(default_factory=set)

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
        for own, kind in track.special.items():
            if kind == "bogdanov-takens" and isinstance(own, Node):
                self._follow(partial(hopf_beside, own), f"the {kind} point at {track.where(own)}")
            elif kind in ("backward", "zero-hopf"):
                self._follow(partial(real_crossing_beside, own), f"the {kind} point at {track.where(own)}")
        for own, end in zip((track.nodes[0], track.nodes[-1]), track.ends, strict=True):
            if end == "zero frequency":
                self._follow(partial(real_crossing_beside, own), f"the end of a Hopf curve at {track.where(own)}")

    def follow_from(self, diagram: Diagram) -> None:
        if diagram.interrupted:
            raise KeyboardInterrupt
        for point in diagram.points:
            self._follow(partial(start_at, point, self.axes, self.tol), f"the {point}")

    def search(self, varied: int, position: float) -> bool:
        """Along one parameter, with the other at a position. Whether that has shown a new curve."""
        if (varied, position) in self.searched:
            return False
        self.searched.add((varied, position))
        held, known = self.axes[1 - varied], len(self.tracks)
        _log.info("Searching for curves at %s", held.where(position))
        self.follow_from(self.diagram(self.model.with_parameters({held.name: held.value(position)}), self.axes[varied]))
        return len(self.tracks) > known

    def regions(self, settings: Settings) -> Partition:
        """If two samples of a region differ, a curve passes between them, and so crosses a line through one of them."""
        stable_at = cache(partial(_stable_at, self.model, self.axes, settings))
        while True:
            found = partition([track.result().positions(self.axes) for track in self.tracks], stable_at)
            differing = [own.values() for k in range(len(found.samples)) if len(own := found.findings(k)) > 1]
            lines = ((k, position_of(pixel)[1 - k]) for pixels in differing for k in (0, 1) for pixel in pixels)
            if not any(self.search(*line) for line in lines):
                return found


def plane(
    diagram: Diagram,
    axes: tuple[Axis, ...],
    settings: Settings,
    along: Callable[[Model, Axis], Diagram],
    progress: bool,
) -> PlaneDiagram:
    """`diagram` is that of the first parameter at the model's own value of the second, and `along` makes others."""
    model, regions, interrupted = diagram.model, None, False
    with computation("curves", model.file, shown=progress, unit="points") as tick:
        work = _Work(model, axes, settings.tol, along, tick)
        try:
            if axes[1].lo <= model.parameters[axes[1].name] <= axes[1].hi or diagram.interrupted:
                work.follow_from(diagram)
            else:
                work.search(0, LENGTH / 2)
            regions = work.regions(Settings(max(settings.tol, _FOR_VERDICTS), settings.method))
        except KeyboardInterrupt:
            interrupted = True
            work.failures.append("Interrupted: this is only what had been found by then.")
        curves = [track.result() for track in work.tracks]
    return plane_diagram(diagram, axes, curves, regions, work.failures, settings.tol, interrupted)
