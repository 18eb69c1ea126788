"""Read contact matrices, life tables, fertility, censuses and serology as they are published. See docs/data.md."""

from .contacts import ContactTable, read_contacts
from .pyramid import read_pyramid
from .schedules import AgeTable, read_fertility, read_mortality, read_rate
from .serology import Serology, read_serology
from .text import read_text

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
