"""What a sweep's rows depend on, as a short text. Comments, file names and the sweep's points are no part of it.

It digests the compiled model, which holds the numbers read from data files. A Python function counts by its code, by
the data and functions that it refers to, and by its values at many ages.
"""

import dataclasses
import functools
import hashlib
import numbers
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spectral_epi.base.version import __version__
from spectral_epi.model.model import Model, compiled_of

PARTS = ("the model or its data", "the values of the other parameters", "the settings or the version of spectral-epi")
_TRIAL_VALUES = (0.0137, 0.61, 7.3, 113.0)  # of a swept parameter, whose value in the model is never used
_LIBRARIES = ("numpy", "scipy", "chebpy", "pandas")  # whose functions count by name and by value only


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _function_parts(function: types.FunctionType) -> list[Any]:
    if (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return [function.__qualname__]
    used = {name for code in _codes(function.__code__) for name in code.co_names}
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    known = {name: function.__globals__[name] for name in sorted(used) if name in function.__globals__}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, known]


def _parts(value: Any) -> list[Any]:
    """What makes up a value that is not plain data."""
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return [type(value).__name__]


def _digest(value: Any, seen: dict[int, tuple[Any, bytes]]) -> bytes:
    """`seen` keeps each value alive beside its digest, so that its id is not used again."""
    if value is None or isinstance(value, str | bytes | numbers.Number):
        return hashlib.sha256(repr(value).encode()).digest()
    if id(value) not in seen:
        seen[id(value)] = value, b"a cycle"
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            content = repr((value.shape, value.dtype.str)).encode() + value.tobytes()
        else:
            content = b"".join(_digest(part, seen) for part in _parts(value))
        seen[id(value)] = value, hashlib.sha256(content).digest()
    return seen[id(value)][1]


def function_samples(model: Model, count: int = 1000, swept: Sequence[str] = ()) -> np.ndarray:
    """The values of the model's Python functions at scattered ages. A zero parameter hides terms, so is nudged."""
    samples = []
    for call in dict.fromkeys(compiled_of(model).python_calls):
        for trial in _TRIAL_VALUES if set(swept) & set(call.parameters) else _TRIAL_VALUES[:1]:
            for zero in (0.0, 0.0137):
                values = {name: trial if name in swept else value or zero for name, value in model.parameters.items()}
                samples.append(call.samples(model.population.max_age, values, count))
    return np.ravel(samples)


def fingerprint(model: Model, names: Sequence[str], settings: Mapping[str, Any]) -> str:
    """Three digests joined by hyphens, one for each of PARTS."""
    mantissas, exponents = np.frexp(np.nan_to_num(function_samples(model, swept=names)))
    samples = np.round(mantissas, 11), exponents
    fixed = sorted((name, value) for name, value in model.parameters.items() if name not in names)
    parts = [(model.compartments, compiled_of(model), samples), fixed, (__version__, sorted(settings.items()))]
    return "-".join(letter + _digest(part, {}).hex()[:10] for letter, part in zip("mps", parts, strict=True))


def changes(old: str, new: str) -> str:
    """In words, what differs between two fingerprints."""
    return ", and in ".join(part for part, a, b in zip(PARTS, old.split("-"), new.split("-"), strict=True) if a != b)
