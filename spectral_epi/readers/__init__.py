"""Read contact matrices, life tables, fertility and serology as they are published. See docs/data.md."""

from .contacts import ContactTable, read_contacts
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
    "read_rate",
    "read_serology",
    "read_text",
]
