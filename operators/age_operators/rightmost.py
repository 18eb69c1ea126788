"""Find the rightmost eigenvalues of a block with no shift given, and confirm them by a count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .counting import Count, Counter
from .roots import Box, distinct, multiplicity, polish, seeds_along, zeros_in_box


@dataclass(frozen=True, eq=False)
class Located:
    """All the roots to the right of `line`, unless there is a `doubt`. `counted` is the winding number."""

    line: float
    roots: Array
    counted: int
    doubt: str = ""
    count: Count | None = None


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


def resonance(counter: Counter, drive: Array) -> Array:
    """The oscillating root, if there is one, that answers most strongly when the channels `drive` are forced."""
    span = counter.memory.ages[-1]
    if not counter.memory.fastest * span > 2:
        return np.empty(0, dtype=complex)
    heights = np.geomspace(2 / span, 2 * counter.memory.fastest, int(4 * np.log(counter.memory.fastest * span)) + 3)

    def inverse_gain(function: object, z: Array) -> Array:
        transfer = function.transfer(z)  # type: ignore[attr-defined]
        return 1 / (np.linalg.solve(np.eye(len(drive)) - transfer, drive[:, None])[..., 0] @ drive)

    z = heights * (0.1 + 1j)  # just right of the axis, where the echoes of whole lifetimes have faded
    values = inverse_gain(counter.function(0.0, 0), z)
    peak = int(np.abs(values).argmin())
    if peak in (0, len(z) - 1):
        return np.empty(0, dtype=complex)
    function = counter.function(0.0, 1.3 * heights[peak])

    def log_function(z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(inverse_gain(function, z))

    roots = polish(log_function, z[[peak]], heights[peak] / 4, -2 * heights[peak])
    return roots[roots.imag > heights[peak] / 3]


def margin(root: complex, span: float) -> float:
    """How far to the left of a root its line goes, if no other root is nearer."""
    return 0.04 * abs(root.real) + 0.31 / span


def line_behind(roots: Array, wanted: int, span: float) -> float:
    """A line that has the `wanted` rightmost of `roots` to its right, and passes close to none."""
    while True:
        last = roots[wanted - 1]
        gap = last.real - roots[wanted].real if wanted < len(roots) else np.inf
        if gap > 0.02 * margin(last, span):
            return float(last.real - min(margin(last, span), gap / 2))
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


def rightmost(counter: Counter, seeds: Array, wanted: int, floor: float = -np.inf) -> Located:
    """The `wanted` rightmost roots, or as many as lie to the right of `floor`."""
    span = counter.memory.ages[-1]
    roots = distinct(seeds, 1 / span)
    line = counter.memory.line(2.0)
    if len(roots) >= wanted:
        line = max(counter.memory.line(7.0), line_behind(roots, wanted, span))
    crowded, sparse = -np.inf, np.inf  # lines known to be too far left, and too far right
    best: Located | None = None
    for attempt in range(24):
        line = max(line, floor)
        narrow = sparse - crowded < 0.5 / span
        count = counter.count(line, patience=1.0 if narrow or attempt > 8 or best else 0.05)
        roots = distinct(np.r_[_hunt(count, roots, wanted), roots[roots.real <= line - 3 * count.step]], count.step)
        right = roots[roots.real > line]
        if count.roots is None or count.roots > multiplicity(right):
            tighter = line_behind(roots, wanted, span) if len(right) >= wanted else -np.inf
            if line + 0.2 / span < tighter < sparse:
                crowded, line = line, tighter
                continue
            if count.roots is None or count.roots > multiplicity(right) + 2 * wanted + 8:
                if not narrow:
                    crowded = line
                    line = (line + sparse) / 2 if np.isfinite(sparse) else line + max(abs(line) / 2, count.step)
                    continue
                if count.roots is None:
                    return best or Located(line, right, multiplicity(right), count.doubt)
            roots = _complete(counter, count, roots)
            right = roots[roots.real > line]
        if count.roots != multiplicity(right):
            doubt = f"the count is {count.roots} but {multiplicity(right)} eigenvalues were found"
            return best if best and len(best.roots) else Located(line, right, count.roots, doubt)
        best = Located(line, right, count.roots, count=count)
        amplification = counter.memory.amplification(line)
        if len(right) >= wanted or line <= floor or amplification > 200 or narrow:
            return best
        sparse, line = line, counter.memory.line(max(amplification + 2, 1.4 * amplification, 2))
        if len(roots) >= wanted:
            line = max(line, min(line_behind(roots, wanted, span), sparse - 0.1 / span))
        line = line if line > crowded else (sparse + crowded) / 2
    return best or Located(line, roots[roots.real > line], 0, "no line could be found on which to count")
