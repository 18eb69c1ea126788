"""Where rates jump in time, and whether they are valid at every time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from age_operators.arrays import Array

from ...base import limits
from ...base.errors import ModelError, located
from ...model.compiled import Term
from ...model.timing import unstepped
from ...model.tree import TIME, Node, evaluate, variable
from .rates import declared_breaks, scattered


def sample_in_time(term: Term, values: Mapping[str, Any], ages: Array, times: Array) -> Array:
    """Its values (age, time). A kernel is taken at pairs of the ages, and what names no age has one row."""
    a = ages[:, None] if term.tree.names & {"a", "b"} else np.zeros((1, 1))
    b = _partners(a) if "b" in term.tree.names else a
    with located(term.key):
        found = evaluate(term.tree, {**values, "a": a, "b": b, TIME: times})
    return np.broadcast_to(found, (len(a), len(times)))


def _partners(ages: Array) -> Array:
    return ages[(np.append(0, scattered(len(ages) - 1)) * len(ages)).astype(int)]


def _check_steps(tree: Node, parameters: Mapping[str, float], period: float | None) -> None:
    for node in tree.walk():
        if node.operator == "steps" and node.arguments[0].data == TIME:
            times = np.array([evaluate(limit, parameters) for limit in node.arguments[1 : node.data + 1]])
            if (np.diff(times) < 0).any() or times[0] < 0:
                raise ModelError("the times must start at zero or above, and increase. Put them in order.")
            if period and (late := times[times >= period]).size:
                raise ModelError(
                    f"the step at time {late[0]:g} is not within the period, so the rate does not repeat. "
                    f"Give the steps of one period, at times from 0 to less than {period:g}."
                )


def jumps_in_time(
    terms: Sequence[Term], parameters: Mapping[str, float], span: tuple[float, float], period: float | None
) -> Array:
    """The times in the span at which an expression jumps or kinks. If there are any, a period begins with one."""
    found, frame = [np.empty(0)], np.linspace(*span, 2 if period else 9)
    values = {name: value for name, value in parameters.items() if name != TIME}
    for term in terms:
        with located(term.key):
            _check_steps(term.tree, parameters, period)
            found.append(declared_breaks(term.tree, values, frame, TIME, 2048 if period else 100_000))
        if len(found[-1]) > 25 * limits.BREAKPOINTS:
            raise ModelError("it jumps too often in time. Simplify it, or give the `period`.", term.key)
    times = np.unique(np.concatenate(found))
    kinked = len(times) or any(_is_piecewise(term.tree) for term in terms)
    return np.append(0.0, times) if period and kinked else times[times > span[0]]


def _is_piecewise(tree: Node) -> bool:
    """Whether it may jump or kink in time."""
    operators = {node.operator for node in tree.walk() if TIME in node.names}
    return bool(operators & {"steps", "between", "abs", "min", "max", "sqrt"})


def _place(term: Term, ages: Array, row: int, time: float) -> str:
    named = [
        f"{name} = {age[row]:.6g}" for name, age in (("a", ages), ("b", _partners(ages))) if name in term.tree.names
    ]
    return f"at time {time:.6g} ({', '.join(named)})" if named else f"at time {time:.6g}"


def _check_range(term: Term, values: Mapping[str, Any], ages: Array, times: Array) -> None:
    """Closes in on the least value, and for a share on the greatest, since a breach may be brief."""
    share = term.key.startswith("pulses")
    for sign in (1, -1) if share else (1,):
        trial, size = times, None
        for _ in range(4):
            found = sample_in_time(term, values, ages, trial)
            size = size or max(np.abs(found[np.isfinite(found)]).max(initial=0), 1e-3)
            margin = np.where(np.isfinite(found), found if sign > 0 else 1 - found, -np.inf)
            least = margin.min(axis=0)
            if (bad := least < -1e-12 * size).any():
                first = int(bad.argmax())
                run = first + int(np.append(bad[first:], False).argmin())
                k = first + int(least[first:run].argmin())
                row = int(margin[:, k].argmin())
                allowed = "from 0 to 1" if share else "finite and not negative"
                raise ModelError(
                    f"it is {found[row, k]:.6g} {_place(term, ages, row, trial[k])}. "
                    f"It must be {allowed} at every time: check its formula.",
                    term.key,
                )
            k = int(least.argmin())
            if least[k] > 0.05 * size:
                break
            trial = np.linspace(trial[max(k - 1, 0)], trial[min(k + 1, len(trial) - 1)], 33)


def _check_repeats(term: Term, values: Mapping[str, Any], ages: Array, times: Array, period: float) -> None:
    """Several periods on, too: a rate may be constant for a while and then change."""
    now = sample_in_time(term, values, ages, times)
    shifted = Term(term.key, unstepped(term.tree, Node("+", (variable(TIME), variable("shift of time")))))
    counts = {1.0, 2.0, 7.0, 100.0}
    if _is_piecewise(term.tree):  # any number in it may be a date
        numbers = [abs(node.data) for node in term.tree.walk() if node.operator == "number"]
        dates = np.unique([*numbers, *(values[name] for name in term.tree.names & values.keys())]) / period
        dates = dates[(dates > 1) & (dates < 1e5)][:20]
        counts.update(np.floor(dates).tolist(), np.ceil(dates).tolist())
    shifts = np.array(sorted(counts)).repeat(len(times))
    every = sample_in_time(shifted, {**values, "shift of time": shifts * period}, ages, np.tile(times, len(counts)))
    for count, later in zip(sorted(counts), every.reshape(len(now), -1, len(times)).swapaxes(0, 1), strict=True):
        if not np.abs(later - now).max() <= 1e-9 * count * np.abs(now).max():
            row, k = np.unravel_index(np.nan_to_num(np.abs(later - now), nan=np.inf).argmax(), now.shape)
            raise ModelError(
                f"it does not repeat with the period {period:g}: it is {now[row, k]:.9g} "
                f"{_place(term, ages, int(row), float(times[k]))}, but {later[row, k]:.9g} at time "
                f"{times[k] + count * period:.6g}. Correct `period`, or remove it to simulate only. "
                "Steps in time, { times = [...], values = [...] }, repeat by themselves.",
                term.key,
            )


def check_in_time(
    terms: Sequence[Term], values: Mapping[str, Any], ages: Array, times: Array, period: float | None
) -> None:
    for term in terms:
        _check_range(term, values, ages, times)
        if period:
            _check_repeats(term, values, ages[::4], times, period)
