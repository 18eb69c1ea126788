"""What the readers of rates and of contact matrices return."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.frozen import frozen
from ..base.result import by_columns, data_frame


@dataclass(frozen=True)
class AgeTable:
    """Each value holds from its age to the next, and the last to `end`."""

    ages: tuple[float, ...]
    values: tuple[float, ...]
    end: float
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)  # on how it was read; they become warnings
    last_age: float = field(default=math.inf, compare=False, repr=False)  # after which the table says nothing

    def to_pandas(self) -> Any:
        """A pandas DataFrame with a row for each band of ages."""
        return data_frame(by_columns(["lower", "upper", "value"], self.ages, [*self.ages[1:], self.end], self.values))


@dataclass(frozen=True, eq=False)
class ContactTable:
    """`values` is oriented as in the file. `ages` are the bands' lower limits, or None if the file has no labels."""

    ages: tuple[float, ...] | None
    values: np.ndarray
    participants: str | None = None  # "rows" or "columns", if the file's own names say which
    notes: tuple[str, ...] = ()  # on how it was read; they become warnings

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", frozen(np.array(self.values, dtype=float)))

    def to_pandas(self) -> Any:
        """The matrix as a pandas DataFrame, labelled by the bands' lower limits, or else numbered from 0."""
        labels = list(self.ages or range(len(self.values)))
        return data_frame([labels, *self.values.tolist()]).set_axis(labels)
