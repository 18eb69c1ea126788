"""The limits of an operator's coefficients on unbounded ages, and the age from which they are as good as constant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..mesh.lowrank import Kernel
from .coefficients import Coefficients, Entry, Refused

_LOWEST, _HIGHEST = -12, (30, 18, 12, 9, 7, 5)  # powers of two; a formula may overflow long after it has settled
_PER_OCTAVE, _FOR_KERNELS = 256, 8
_CONSTANT = 2e-15  # of its peak: a coefficient that stays this close to its limit has reached it
_MOSTLY, _SETTLING = 0.1, 1e-3  # the same of its range, for the end of its main features, and for its last octave
_LEAST_RANGE = 1e-9  # of its peak, so that rounding is not taken for a feature
_FALLING = 0.9  # in an octave, for what tends to zero
_LATEST, _SLOW = 1e4, 100  # times the age of the main features: the latest to settle, and where the others are frozen
_MEND = "Give it a limit, or give a finite max_age."


@dataclass(frozen=True, eq=False)
class GreatAges:
    settled: float  # the age from which the coefficients are constant, or nearly so if they settle only slowly
    scale: float  # of their main features, or else of the decay
    lasting: frozenset[tuple[str, Entry]]  # those that do not tend to zero; for a kernel, in its second age
    edge: float  # the spectral abscissa of the limit of M
    edge_error: float

    @property
    def sees_all_ages(self) -> bool:
        """Whether the weight of some integral does not fade."""
        return any(key in ("K", "B", "C") for key, _ in self.lasting)

    @property
    def feeds_all_ages(self) -> bool:
        """Whether some kernel does not fade in its first age."""
        return any(key == "inputs" for key, _ in self.lasting)


def _sampled(sample: Callable[[Array], Array], per_octave: int, tops: Sequence[int] = _HIGHEST) -> tuple[Array, Array]:
    """Ages, and the values at them, as far as `sample` does not refuse them."""
    ages = 2.0 ** (np.arange(_LOWEST * per_octave, tops[0] * per_octave + 1) / per_octave)
    try:
        with np.errstate(all="ignore"):
            return ages, sample(ages)
    except ValueError:
        if len(tops) == 1:
            raise
    return _sampled(sample, per_octave, tops[1:])


def _on_grid(kernel: Kernel, ages: Array) -> Array:
    return kernel(ages[:, None], ages)


def _course(key: str, ages: Array, values: Array) -> tuple[float, float, bool]:
    """Of values (age, ...): the ages at which they have mostly and wholly settled, and whether they stay above zero."""
    values, octave = values.reshape(len(ages), -1), int(np.count_nonzero(ages > ages[-1] / 2))
    sizes, gaps = np.abs(values).max(axis=1), np.abs(values - values[-1]).max(axis=1)
    first, second, last = (part.max() for part in np.split(sizes[-3 * octave :], 3))
    if last - second > max(_FALLING * (second - first), 1e-9 * last) and last - second > _SETTLING * last:
        raise Refused(key, f"it grows without bound at great ages. {_MEND}")
    span = max(gaps.max(), _LEAST_RANGE * sizes.max())
    if gaps[-octave:].max() > _SETTLING * span:
        raise Refused(key, f"it has no limit at great ages. {_MEND}")
    mostly, wholly = (
        float(np.r_[0.0, ages[1:][gaps[:-1] > gap]].max()) for gap in (_MOSTLY * span, _CONSTANT * sizes.max())
    )
    lasts = sizes[-1] > max(_CONSTANT * sizes.max(), _FALLING * sizes[-1 - octave])
    return mostly, wholly if wholly < ages[-1] / 4 else np.inf, bool(lasts)


def great_ages(given: Coefficients, last_break: float) -> GreatAges:
    """Raises Refused for a coefficient that has no limit."""
    courses, late = {}, np.zeros((2, given.width, given.width))
    for (key, entry), function in given.functions.items():
        ages, values = _sampled(function, _PER_OCTAVE)
        courses[key, entry] = _course(key, ages, values)
        if key == "M":
            late[:, entry[0], entry[1]] = values[[-1, -1 - 2 * _PER_OCTAVE]]
    for entry, kernel in given.K.items():
        ages, values = _sampled(partial(_on_grid, kernel), _FOR_KERNELS)
        if _course("K", ages, values.diagonal())[2]:
            raise Refused("K", "it does not fade at great ages. Make it fade in one of them, or give a finite max_age.")
        courses["K", entry], courses["inputs", entry] = _course("K", ages, values.T), _course("K", ages, values)
    lasting = frozenset(key for key, (_, _, lasts) in courses.items() if lasts)
    if given.speed and ("speed", (0, 0)) not in lasting:
        raise Refused("speed", "it tends to zero. Give one that stays positive, or give a finite max_age.")
    edges = np.linalg.eigvals(late).real.max(axis=1)
    features = max([last_break, *(mostly for mostly, _, _ in courses.values())]) or 1 / (abs(edges[0]) or 1.0)
    settled = max([last_break, *(wholly for _, wholly, _ in courses.values())])
    settled = settled if settled <= _LATEST * features else _SLOW * features
    error = abs(edges[0] - edges[1]) + 1e-14 * np.abs(late).max()
    found = GreatAges(settled, features, lasting, float(edges[0]), float(error))
    if found.feeds_all_ages and found.sees_all_ages:
        raise Refused("K", "it feeds all ages, and the integrals over them do not converge. Make it fade in a.")
    return found
