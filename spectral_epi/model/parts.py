"""The parts of a model that users write: its host, and its forces of infection."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .rates import Rate


@dataclass(frozen=True, eq=False)
class Pyramid:
    """The number of people in each band of age. `ages` are the lower limits, and the last band runs to max_age."""

    ages: Any
    counts: Any


@dataclass(frozen=True, eq=False)
class Population:
    """The host: stable if it has `fertility` (one sex), and otherwise stationary with `births` a year.

    A `pyramid`, which may be the table from `readers.read_pyramid`, holds it at an observed profile instead.
    With `ages=False` it has no age and no `max_age`, and rates may depend on `tau`: see docs/durations.md.
    """

    max_age: float | None = None
    mortality: Rate | None = None
    survival: Rate | None = None
    fertility: Rate | None = None
    births: float | str | None = None
    ages: bool = field(default=True, kw_only=True)
    pyramid: Any = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Vital:
    """One compartment's own fertility, and its mortality above the population's."""

    fertility: Rate | None = None
    excess_mortality: Rate | None = None


@dataclass(frozen=True, eq=False)
class Contacts:
    """A contact matrix: `values`, or a weighted sum of `settings`, each a name: (weight, matrix)."""

    values: Any = None
    ages: Any = None
    participants: str | None = None
    per: str | None = None
    reciprocal: bool = False
    settings: Mapping[str, tuple[float | str, Any]] | None = None
    denominator: str = field(default="reference", kw_only=True)  # or "current": the people in each band at the time


@dataclass(frozen=True, eq=False)
class Force:
    """foi(a) = scale * integral of kernel(a, b) * source(b) db. Give `kernel` or `contacts`, and `scale` or `r0`."""

    source: str | Mapping[str, Rate]
    kernel: Rate | None = None
    contacts: Contacts | None = None
    scale: float | str | None = None
    r0: float | str | None = None
    incidence: str = "frequency"
    imported: Rate | None = None  # a rate that is added to the force, from outside
    mixing: Mapping[str, Any] | None = field(default=None, kw_only=True)  # by stratum: a matrix, or {"within": share}


@dataclass(frozen=True, eq=False)
class Stratum:
    """Its `levels` are a list of names, or a table of their shares of the births. `moves` are rates by "FROM -> TO"."""

    levels: Sequence[str] | Mapping[str, float | str]
    moves: Mapping[str, Rate] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Total:
    """The number of people, each with a `weight` by age. That may be a table by compartment."""

    weight: Rate = 1.0


@dataclass(frozen=True, eq=False)
class Pulse:
    """At each exact age, that share of one compartment moves to another. Both may be expressions."""

    ages: Any
    shares: Any


@dataclass(frozen=True, eq=False)
class Outcome:
    """The integral over age of `weight` times one of a `flow`, a `compartment` and a `pulse`, per person.

    Each may be a list to sum. The people that a `campaign` moves count by themselves, or beside a flow or a pulse.
    """

    flow: str | Sequence[str] | None = None
    compartment: str | Sequence[str] | None = None
    pulse: str | Sequence[str] | None = None
    weight: Rate = 1.0
    campaign: str | Sequence[str] | None = field(default=None, kw_only=True)
