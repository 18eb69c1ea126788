"""Find the rightmost eigenvalues of a block with no shift given, and confirm them by a count.

Roots are cheap to find and dear to count. So they are collected first, and one count is made just behind them.
The constants here steer only the cost: whatever they are, a result is returned as confirmed only if a count agrees.
Distances along the real axis are in units of 1 / (the last age), over which the determinant changes by a factor e.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from .clusters import dips_along, finder, has_clusters
from .counting import Count, Counter, Scan, Uncounted
from .roots import Box, among, distinct, joined, multiplicity, polish, remembered, seeds_along, zeros_in_box

_log = logging.getLogger(__name__)

# A line stays this far behind a root, so that the root's error on the mesh of the count cannot carry it across.
_CLEARANCE, _RELATIVE_CLEARANCE = 0.31, 0.04
_NARROWEST_GAP = 0.02  # of the clearance: a line does not pass between roots whose real parts are closer
_LINE_RESOLUTION = 0.5  # bisection between two lines stops at this distance
_VISIBLE = 3  # sampling steps to the left of a line within which its mesh still serves to refine a root
_SCAN_STEPS = 20  # the height of a short scan, which passes about seven roots of a chain
_SPARE_GUESSES = 3  # refined beyond the number needed, since some lead to the same root
_SCATTERED_GUESSES = 12  # heights from which to look for roots away from a line
_SURPLUS = 30  # with more roots missing than this, beyond those wanted, a new count further right costs less
_DEEPEST = 200  # amplification beyond which the determinant may overflow
_MOST_COUNTS = 24  # lines tried in each direction; the search ends by itself long before
_MOST_BOXES = 12  # each is four times as large as the last
# Shares of the work allowed for one count: before there is a verdict, and for a line that would add to it.
_TRIAL_WORK, _OPTIONAL_WORK = 0.025, 0.15


@dataclass(frozen=True, eq=False)
class Located:
    """All the roots to the right of `line`, unless `failure` says why not. `counted` is the winding number.

    If too few lie to the right of any line that could be counted, `uncounted` has those found to its left.
    """

    line: float
    roots: Array
    counted: int
    failure: str = ""
    uncounted: Array = field(default_factory=lambda: np.empty(0, dtype=complex))


def line_behind(roots: Array, wanted: int, span: float, ceiling: float = np.inf) -> float:
    """A line to the left of the `wanted` rightmost `roots` and of `ceiling`, which passes close to no root.

    `roots` are sorted, rightmost first. Repeats count once. If there are too few, the line is at minus infinity.
    """
    roots = distinct(roots, 1 / span)
    if len(roots) < wanted:
        return -np.inf
    wanted = max(wanted, int(np.count_nonzero(roots.real > ceiling - _CLEARANCE / 3 / span)))
    while True:
        last = roots[wanted - 1].real
        clearance = _RELATIVE_CLEARANCE * abs(last) + _CLEARANCE / span
        gap = last - roots[wanted].real if wanted < len(roots) else np.inf
        if gap > _NARROWEST_GAP * clearance:
            return float(min(last - min(clearance, gap / 2), ceiling))
        wanted += 1


def _deeper(amplification: float) -> float:
    """The amplification of the next line to try: roots show on a scan from a few units away."""
    return max(amplification + 4, 1.3 * amplification, 2.0)


class _Search:
    """The roots known so far, each as often as its multiplicity, and the means of adding to them."""

    def __init__(self, counter: Counter, seeds: Array, wanted: int, floor: float, ceiling: float) -> None:
        self.counter, self.wanted, self.floor, self.ceiling = counter, wanted, floor, ceiling
        self.roots = distinct(seeds, 1 / counter.span)

    @property
    def target(self) -> float:
        """The line whose count would end the search: the floor, while too few roots are known."""
        return max(self.floor, line_behind(self.roots, self.wanted, self.counter.span, self.ceiling))

    def lacking(self, roots: Array) -> int:
        """How many more than these are wanted."""
        return max(self.wanted - len(distinct(roots, 1 / self.counter.span)), 0)

    def right_of(self, line: float) -> Array:
        return self.roots[self.roots.real > line]

    def missing(self, count: Count) -> int:
        return count.roots - multiplicity(self.right_of(count.line))

    def refine(self, scan: Scan, chosen: Array) -> None:
        """Move the `chosen` roots to the mesh of the scan, so that none is found there a second time."""
        seeds, floor = distinct(self.roots[chosen], scan.step), scan.line - _VISIBLE * scan.step
        self.roots = finder(scan.function)(seeds, scan.step, floor, self.roots[~chosen])

    def add_along(self, scan: Scan, most: int, leftmost: float) -> None:
        """Add the roots to the right of `leftmost` that the samples of the scan point to, from the rightmost on."""
        guesses, known = seeds_along(scan.path), self.roots
        new = np.abs(guesses[:, None] - known).min(axis=1, initial=np.inf) > scan.step / 3
        guesses = guesses[new & (guesses.real > leftmost)][: most + _SPARE_GUESSES]
        self.roots = finder(scan.function)(guesses, scan.step, scan.line - _VISIBLE * scan.step, known)

    def add_clusters(self, scan: Scan, most: int, leftmost: Callable[[], float]) -> None:
        """The same where roots come in clusters, which are dear. Each that is found may move `leftmost`."""
        for guess in dips_along(scan.path)[: most + _SPARE_GUESSES]:
            if (floor := max(leftmost(), scan.line - _VISIBLE * scan.step)) < np.inf:
                self.roots = finder(scan.function)(np.array([guess]), scan.step, floor, self.roots)

    def add_slow(self, scan: Scan) -> None:
        """Add the roots that a short scan shows, on either side of its line."""
        near = np.abs(self.roots.real - scan.line) < _VISIBLE * scan.step
        self.refine(scan, near & (self.roots.imag < scan.height + _VISIBLE * scan.step))
        if has_clusters(scan.function):
            self.add_clusters(scan, self.wanted, lambda: self.target - scan.step / 4)
        else:
            self.add_along(scan, self.wanted, self.target - scan.step / 2)

    def explore(self, amplification: float) -> float:
        """Look for slow roots by short scans further and further left. Returns the line on which to count."""
        counter = self.counter
        while True:
            line = max(counter.line_at(min(amplification, _DEEPEST)), self.target)
            # The roots of a chain are 2.6 steps apart.
            scan = counter.scan(line, max(_SCAN_STEPS, 3 * self.wanted + 6) * counter.step(line), refined=False)
            self.add_slow(scan)
            passed = -scan.path.turn / np.pi  # roughly, the slow roots to the right of the line
            if self.target > line - _VISIBLE / 2 * scan.step:
                return self.target
            if amplification >= _DEEPEST or passed > 2 * self.wanted + _SPARE_GUESSES:
                return line
            amplification = _deeper(amplification)

    def add_away_from(self, count: Count) -> None:
        """Add roots too far from the line to show on it. The determinant is smooth there, so rough guesses do."""
        top = max(count.height, 2 * _VISIBLE * count.step)
        heights = np.geomspace(_VISIBLE * count.step, top, _SCATTERED_GUESSES)
        guesses = count.line + np.r_[heights * (0.2 + 1j), heights[::2] * (1 + 0.2j)]
        spread, missing = 0.2 * np.abs(guesses - count.line), self.missing(count) + 1
        if has_clusters(count.function):
            self.roots = finder(count.function)(guesses, spread, count.line, self.roots)
            return
        while 0 < self.missing(count) < missing:
            missing, known = self.missing(count), self.right_of(count.line + count.step)
            poles = 2 * count.line - np.r_[known, known[known.imag != 0].conj()]

            def function(z: Array, poles: Array = poles) -> Array:
                """Each root is divided out against its mirror image in the line, which leaves no trend far away."""
                return count.function(z) + np.log(z[:, None] - poles).sum(axis=1)

            found = polish(function, guesses, spread, count.line, known)
            self.roots = joined(self.roots, found, count.step)

    def search_boxes(self, count: Count, right: float) -> None:
        """Find the missing roots by the argument principle, in growing boxes that end at `right`."""
        function, line, height = remembered(count.function), count.line, count.height
        size = _SCAN_STEPS * count.step
        below = -0.0137 * min(count.step, height)  # so that real roots lie inside, and no halving meets the axis
        for _ in range(_MOST_BOXES):
            box = Box(line, min(line + size, right), below, min(size, 4 * height + size / 16))
            self.roots, _ = zeros_in_box(function, box, self.counter.step, self.roots, find=finder(count.function))
            if self.missing(count) <= 0 or (box.right == right and size > 4 * height):
                return
            size *= 4

    def account_for(self, count: Count, right: float) -> None:
        """Find the roots that the count promises, unless a line further right would do and cost less.

        All the roots beyond `right` are known.
        """
        leftmost = count.line - count.step / 2  # a root this far left on another mesh may lie to the right on this
        if self.missing(count) == 0 and has_clusters(count.function):  # they are known from discs, and are no guesses
            return
        self.refine(count, self.roots.real > (count.line if self.missing(count) == 0 else leftmost))
        further = count.line + _LINE_RESOLUTION / self.counter.span
        crowded = self.missing(count) > 2 * self.wanted + _SURPLUS and further < min(right, self.ceiling)
        if self.missing(count) > 0 and has_clusters(count.function):
            most = self.wanted if crowded else self.missing(count)
            self.add_clusters(count, most, lambda: leftmost if self.missing(count) > 0 else np.inf)
        if self.missing(count) > 0 and not (has_clusters(count.function) and self.target > further):
            self.add_along(count, self.wanted if crowded else self.missing(count), leftmost)
        if self.missing(count) > 0 and self.target <= further:
            self.add_away_from(count)
        if self.missing(count) > 0 and self.target <= further and not crowded:
            self.search_boxes(count, right)

    def confirm(self, count: Count | Uncounted, right: float = np.inf) -> Located:
        """What a count shows, once its roots have been looked for. Without one, the slow roots are still of use."""
        line = count.line
        if isinstance(count, Uncounted):
            _log.info("no count to the right of Re z = %.6g: %s", line, count.reason)
            self.add_slow(self.counter.scan(line, 1.5 * _SCAN_STEPS * self.counter.step(line)))
            return Located(line, self.right_of(line), multiplicity(self.right_of(line)), count.reason)
        self.account_for(count, right)
        found = multiplicity(roots := self.right_of(line))
        _log.info("to the right of Re z = %.6g, the count is %d and the search found %d", line, count.roots, found)
        failure = "" if found == count.roots else f"the count is {count.roots} but {found} eigenvalues were found"
        return Located(line, roots, count.roots, failure)


def _first_count(search: _Search, line: float) -> tuple[Located, float]:
    """A count that agrees, on `line` or to its right, and the rightmost line on which one was shown to fail.

    After a failure the line moves behind any better roots that came to light. Or else it moves out of the chains, then
    halfway to the imaginary axis, and last past the axis, where too many roots lie side by side to find them all.
    """
    counter, failed = search.counter, -np.inf
    resolution = _LINE_RESOLUTION / counter.span
    safe = max(counter.chain_line, search.floor)  # few roots lie to the right of the chains
    last = min(max(-resolution, safe), search.ceiling)  # a count further right gives no verdict, unless it has a root
    for _ in range(_MOST_COUNTS):
        trial = line < min(safe, last)
        count = counter.count(line, _TRIAL_WORK if trial else 1.0)
        found = search.confirm(count)
        if not found.failure:
            break
        failed = failed if trial and isinstance(count, Uncounted) else line
        crowded = isinstance(count, Count) and search.missing(count) > 2 * search.wanted
        blocked = isinstance(count, Uncounted) and count.by_a_zero
        if search.target > line + resolution / 2:
            line = search.target
        elif trial:
            line = min(safe, last)
        elif line < last - resolution and (crowded or isinstance(count, Uncounted)):
            line = min(line / 2, last)
        elif (crowded or blocked) and line < search.ceiling:
            line = min(line + max(abs(line) / 2, counter.step(line)), search.ceiling)
        else:
            break
    return found, failed


def rightmost(counter: Counter, seeds: Array, wanted: int, floor: float = -np.inf, ceiling: float = np.inf) -> Located:
    """The `wanted` rightmost roots, or as many as lie to the right of `floor`; and all to the right of `ceiling`.

    The line starts just behind the best roots known, and moves right until a count agrees. If too few roots lie to
    its right it then moves left, and bisects once it has met a line on which the count fails.
    """
    if not counter.base.width:
        roots = counter.pool_roots(floor)
        return Located(floor, roots, multiplicity(roots))
    search = _Search(counter, seeds, wanted, floor, ceiling)
    resolution = _LINE_RESOLUTION / counter.span
    line = search.target
    if line < counter.chain_line:
        line = search.explore(_deeper(0.0))
    best, failed = _first_count(search, max(min(line, ceiling), floor))
    for _ in range(_MOST_COUNTS):
        if best.failure or not search.lacking(best.roots) or best.line <= floor:
            return best
        amplification = counter.amplification(best.line)
        if amplification >= _DEEPEST - 1 or best.line - failed < resolution:
            break
        if not search.lacking(search.roots) or failed > -np.inf:
            line = search.target
        else:
            line = search.explore(_deeper(amplification))
        line = max(min(line, best.line - resolution / 5), floor)
        bisecting = line <= failed + resolution / 100
        line = (failed + best.line) / 2 if bisecting else line
        found = search.confirm(counter.count(line, _TRIAL_WORK if bisecting else _OPTIONAL_WORK), best.line)
        if found.failure:
            failed = line
        else:
            best = found
    left = search.roots[(search.roots.real <= best.line) & (search.roots.real > floor)]
    listed = distinct(left, 1 / counter.span)[: search.lacking(best.roots)]
    return replace(best, uncounted=left[among(left, listed, 1 / counter.span)])
