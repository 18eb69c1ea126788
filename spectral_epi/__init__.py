"""Stability analysis of epidemic models in continuous age.

The public names are listed in `__init__.pyi`. Each is imported on first use, which keeps start-up short.
"""

import ast
import importlib
from pathlib import Path

from .base.version import __version__ as __version__

_HOMES = {  # the module that defines each name; None for a name that is itself a module
    alias.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_HOMES.keys() - {"__version__"})


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES[name] or name}")
    return getattr(module, name) if _HOMES[name] else module


def __dir__() -> list[str]:
    return __all__
