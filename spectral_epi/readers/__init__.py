"""Read contact matrices, life tables, fertility, censuses and serology as they are published. See docs/data.md.

Each reader is imported on first use, so that a model without data files starts sooner.
"""

import importlib
from typing import TYPE_CHECKING

from .tables import AgeTable, ContactTable
from .text import read_text

if TYPE_CHECKING:
    from .contacts import read_contacts
    from .pyramid import read_pyramid
    from .schedules import read_fertility, read_mortality, read_rate
    from .serology import Serology, read_serology
else:
    _HOMES = {
        "contacts": ["read_contacts"],
        "pyramid": ["read_pyramid"],
        "schedules": ["read_fertility", "read_mortality", "read_rate"],
        "serology": ["Serology", "read_serology"],
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AgeTable",
    "ContactTable",
    "Serology",
    "read_contacts",
    "read_fertility",
    "read_mortality",
    "read_pyramid",
    "read_rate",
    "read_serology",
    "read_text",
]
