"""Read contact matrices, life tables, fertility, censuses, serology and counts as they are published. See docs/data.md.

Each reader is imported on first use, so that a model without data files starts sooner.
"""

import importlib
from typing import TYPE_CHECKING

from .tables import AgeTable as AgeTable, ContactTable as ContactTable
from .text import read_text as read_text

if TYPE_CHECKING:
    from .contacts import read_contacts as read_contacts
    from .counts import Counts as Counts, read_counts as read_counts
    from .levels import (
        read_by_level as read_by_level,
        read_level_matrix as read_level_matrix,
        read_level_names as read_level_names,
    )
    from .pyramid import read_pyramid as read_pyramid
    from .schedules import read_fertility as read_fertility, read_mortality as read_mortality, read_rate as read_rate
    from .serology import Serology as Serology, read_serology as read_serology
    from .years import read_years as read_years
else:
    _HOMES = {
        "contacts": ["read_contacts"],
        "counts": ["Counts", "read_counts"],
        "levels": ["read_by_level", "read_level_matrix", "read_level_names"],
        "pyramid": ["read_pyramid"],
        "schedules": ["read_fertility", "read_mortality", "read_rate"],
        "serology": ["Serology", "read_serology"],
        "years": ["read_years"],
    }
    _HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
    __all__ = sorted(["AgeTable", "ContactTable", "read_text", *_HOME_OF.keys() - {"read_years"}])  # it is internal

    def __getattr__(name: str) -> object:
        if name not in _HOME_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
