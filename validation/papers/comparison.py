"""One line of the table: a number from a paper's formula, and the same number from the product."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

TOLERANCE = 1e-9
ASKED = 1e-11  # the tolerance that the product is run at


@dataclass(frozen=True)
class Row:
    statement: str
    paper: Any
    product: Any
    sign: int = 0  # the sign that the statement claims, if it claims one

    @property
    def values(self) -> tuple[complex, complex]:
        return complex(self.paper), complex(getattr(self.product, "value", self.product))

    @property
    def difference(self) -> float:
        """Relative to the paper's value, however small that is."""
        paper, product = self.values
        return abs(product - paper) / abs(paper) if paper else abs(product)

    @property
    def agrees(self) -> bool:
        signed = not self.sign or all(self.sign * value.real > 0 for value in self.values)
        return self.difference <= TOLERANCE and signed
