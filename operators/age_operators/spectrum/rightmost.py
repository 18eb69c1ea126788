"""Find the rightmost eigenvalues of a block with no shift given, and confirm them by a count."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..structured.characteristic import Characteristic
from .counting import Count, Counter
from .phase import trace
from .roots import Box, distinct, muller_step, multiplicity, polish, seeds_along, zeros_in_box

_DEEPEST = 200  # amplification; beyond it the determinant may overflow


@dataclass(frozen=True, eq=False)
class Located:
    """All the roots to the right of `line`, unless there is a `doubt`. `counted` is the winding number."""

    line: float
    roots: Array
    counted: int
    doubt: str = ""


def real_seed(counter: Counter, positive: bool) -> Array:
    """The rightmost real root that shows on a coarse scan. For a `positive` block it is the dominant one."""
    guard, span = counter.memory.line(2.0), counter.memory.ages[-1]
    function = counter.function(guard, 0)

    def excess(x: Array) -> Array:
        """Positive to the left of the root."""
        if positive:
            radii = np.abs(np.linalg.eigvals(np.nan_to_num(function.transfer(x).real))).max(axis=1)
            return np.log(radii + 1e-300)
        return -np.cos(function(x).imag)

    top = 4 * (counter.memory.fastest + abs(guard) + 1 / span)
    for _ in range(20):
        if excess(np.array([guard + top]))[0] < 0:
            break
        top *= 4
    offsets = np.geomspace(0.2 / span, top, 24)
    if positive:  # the radius falls steadily, so bisect
        low, high = 0, len(offsets) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if excess(guard + offsets[[middle]])[0] > 0 else (low, middle)
        offsets = offsets[[low, high]]
    values = excess(guard + offsets)
    beyond = np.flatnonzero(values[:-1] > 0)
    if not len(beyond):
        return np.empty(0, dtype=complex)
    x, f = guard + offsets[beyond[-1] : beyond[-1] + 2], values[beyond[-1] : beyond[-1] + 2]
    if not positive:
        x = np.linspace(x[0], x[1], 12)
        return np.array([x[np.flatnonzero(excess(x)[:-1] > 0).max(initial=0)] + (x[1] - x[0]) / 2], dtype=complex)
    for _ in range(3):
        new = x[0] + (x[1] - x[0]) * f[0] / (f[0] - f[1])
        value = excess(np.array([new]))[0]
        x[int(value < 0)], f[int(value < 0)] = new, value
    return np.array([new], dtype=complex)


def resonance(counter: Counter, drive: Array, listen: Array) -> Array:
    """The oscillating root, if there is one, that answers most strongly in listen @ (I - K(z))^-1 @ drive."""
    span = counter.memory.ages[-1]
    if not counter.memory.fastest * span > 2:
        return np.empty(0, dtype=complex)

    def log_inverse_gain(function: Characteristic, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return -np.log(np.linalg.solve(np.eye(len(drive)) - function.transfer(z), drive[:, None])[..., 0] @ listen)

    heights = np.geomspace(2 / span, 2 * counter.memory.fastest, int(4 * np.log(counter.memory.fastest * span)) + 3)
    z = heights * (0.1 + 1j)  # just right of the axis, where the echoes of whole lifetimes have faded
    logs = log_inverse_gain(counter.function(0.0, 0), z)
    peak = int(logs.real.argmin())
    if peak in (0, len(z) - 1):
        return np.empty(0, dtype=complex)
    around = slice(peak - 1, peak + 2)
    estimate = z[peak + 1] + muller_step(z[around], logs[around])
    if not heights[peak] / 2 < estimate.imag < 2 * heights[peak]:
        return np.empty(0, dtype=complex)
    chain = counter.memory.line(10.0)
    if estimate.real < chain:
        # The resonance lies behind a chain of cohort modes, and those at its frequency carry it.
        if estimate.real < -estimate.imag / 2:
            return np.empty(0, dtype=complex)
        step = counter.step(chain)
        function = counter.function(chain, estimate.imag + 10 * step)
        seeds = seeds_along(trace(function, chain + 1j * (estimate.imag + step * np.arange(-10, 11)), 20))[:3]
        return polish(function, seeds, step, chain - 4 * step)[:1]
    function = counter.function(min(estimate.real, 0.0), 1.2 * estimate.imag)
    roots = polish(partial(log_inverse_gain, function), np.array([estimate]), heights[peak] / 20, chain)
    return roots[roots.imag > heights[peak] / 3]


def margin(root: complex, span: float) -> float:
    """How far to the left of a root its line goes, if no other root is nearer."""
    return 0.04 * abs(root.real) + 0.31 / span


def line_behind(roots: Array, wanted: int, span: float, ceiling: float = np.inf) -> float:
    """A line to the left of the `wanted` rightmost `roots` and of `ceiling`, which passes close to no root."""
    wanted = max(wanted, int(np.count_nonzero(roots.real > ceiling - 0.1 / span)))
    while True:
        last = roots[wanted - 1]
        gap = last.real - roots[wanted].real if wanted < len(roots) else np.inf
        if gap > 0.02 * margin(last, span):
            return float(min(last.real - min(margin(last, span), gap / 2), ceiling))
        wanted += 1


def _hunt(count: Count, seeds: Array, wanted: int) -> Array:
    """The roots near the seeds and near the line, on the mesh of the count."""
    floor = count.line - 3 * count.step
    fresh = seeds_along(count.path)
    fresh = fresh[fresh.real > count.line - count.step / 2][: 2 * wanted + 6]
    return polish(count.function, np.r_[seeds[seeds.real > floor], fresh], count.step, floor)


def _complete(counter: Counter, count: Count, roots: Array) -> Array:
    """Search boxes of growing size for the roots that the count says are missing."""
    assert count.roots is not None
    height = count.path.points[-1].imag
    width = max(8 * count.step, 2 * (roots.real.max(initial=count.line) - count.line))
    for _ in range(12):
        box = Box(count.line, count.line + width, -0.0137 * min(count.step, height), height)
        roots, _ = zeros_in_box(count.function, box, count.step, roots)
        if multiplicity(roots[roots.real > count.line]) >= count.roots:
            break
        width, height = 4 * width, max(height, min(4 * width, 4 * height))
    return roots


def _deeper(amplification: float) -> float:
    return max(amplification + 2.5, 1.3 * amplification, 2.0)


def _scout(counter: Counter, roots: Array, wanted: int, amplification: float, floor: float) -> Array:
    """Look for slow roots with short scans on lines further and further left, which costs much less than counts."""
    span = counter.memory.ages[-1]
    while amplification < _DEEPEST:
        line = counter.memory.line(amplification)
        limit = max(floor, line_behind(roots, wanted, span) if len(roots) >= wanted else -np.inf)
        count = counter.scan(max(line, limit))
        roots = distinct(np.r_[roots, _hunt(count, roots[:0], wanted)], count.step)
        if limit >= line or np.count_nonzero(roots.real > line - count.step) >= min(wanted, 4):
            break
        amplification = _deeper(amplification)
    return roots


def _gather(count: Count, roots: Array, wanted: int) -> Array:
    """The known roots, and as many of those that the count promises as are easy to find."""
    roots = distinct(np.r_[_hunt(count, roots, wanted), roots[roots.real <= count.line - 3 * count.step]], count.step)
    if count.roots is not None and 0 < count.roots - multiplicity(roots[roots.real > count.line]) <= 40:
        seeds = seeds_along(count.path)[:60]
        seeds = seeds[np.abs(seeds[:, None] - roots).min(axis=1, initial=np.inf) > count.step / 3]
        roots = distinct(
            np.r_[roots, polish(count.function, seeds, count.step, count.line - count.step, roots)], count.step
        )
    return roots


def rightmost(counter: Counter, seeds: Array, wanted: int, floor: float = -np.inf, ceiling: float = np.inf) -> Located:
    """The `wanted` rightmost roots, or as many as lie to the right of `floor`; and all to the right of `ceiling`.

    The line starts just behind the best roots known. It moves left while it has too few roots to its right, and
    right while it has too many to find, or passes where the count would take too long.
    """
    span, memory = counter.memory.ages[-1], counter.memory
    roots = distinct(seeds, 1 / span)

    def behind() -> float:
        return line_behind(roots, wanted, span, ceiling) if len(roots) >= wanted else -np.inf

    if counter.base.rank > 24 and max(floor, behind()) < memory.line(0.5):
        slow = len(roots) and roots[0].imag < 30 * counter.step(roots[0].real)  # such as scouting would find
        roots = roots if slow and len(roots) >= wanted else _scout(counter, roots, wanted, 2.0, floor)
    line = max(memory.line(7.0), behind()) if len(roots) >= wanted else memory.line(2.0)
    crowded, sparse = -np.inf, np.inf  # lines known to be too far left, and too far right
    best: Located | None = None
    for _ in range(24):
        line = max(min(line, ceiling), floor)
        last_resort = sparse - crowded < 0.5 / span or line >= max(
            behind(), -np.inf if len(roots) >= wanted else -1 / span
        )
        count = counter.count(line, patience=(0.3 if best else 1.0) if last_resort else 0.1)
        roots = _gather(count, roots, wanted)
        right = roots[roots.real > line]
        if count.roots is None or count.roots > multiplicity(right):
            if line + 0.2 / span < behind() < sparse:
                crowded, line = line, behind()
                continue
            hopeless = count.roots is None or count.roots > multiplicity(right) + 2 * wanted + 8
            further = min((line + sparse) / 2 if sparse < np.inf else line + max(abs(line) / 2, count.step), ceiling)
            if (
                hopeless
                and further > line + 0.25 / span
                and (count.roots is not None or line < -1 / span or not count.path.resolved)
            ):
                crowded, line = line, further
                continue
            if count.roots is None:
                return best or Located(line, right, multiplicity(right), count.doubt)
            roots = _complete(counter, count, roots)
            right = roots[roots.real > line]
        if count.roots != multiplicity(right):
            doubt = f"the count is {count.roots} but {multiplicity(right)} eigenvalues were found"
            return best if best and (len(best.roots) or best.line < 0) else Located(line, right, count.roots, doubt)
        best = Located(line, right, count.roots)
        amplification = memory.amplification(line)
        if len(right) >= wanted or line <= floor or amplification > _DEEPEST or line - crowded < 0.5 / span:
            return best
        sparse = line
        line = memory.line(_deeper(amplification))
        if behind() < line and not len(right):
            roots = _scout(counter, roots, wanted, _deeper(amplification), floor)
            line = behind() if len(roots) >= wanted else line
        line = max(line, min(behind(), sparse - 0.1 / span))
        line = line if line > crowded else (sparse + crowded) / 2
    return best or Located(line, roots[roots.real > line], 0, "no line could be found on which to count")
