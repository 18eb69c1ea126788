"""Short descriptions of the usual models. Each returns an ordinary Model, with one force named "foi".

Every constructor takes the same keywords after its own rates:

    kernel or contacts, scale or r0, incidence, imported, mixing     as for Force
    max_age, mortality or survival, fertility or births, pyramid     as for Population
    vaccination     a rate from S to R
    waning          a rate from R to S
    parameters, controls, functions, vital, pulses, outcomes, strata     as for Model
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from .model.model import Model
from .model.parts import Force, Population
from .model.rates import Rate, check_keys

__all__ = ["mseir", "seir", "sir", "sis"]

_FORCE = [field.name for field in fields(Force) if field.name != "source"]
_POPULATION = [field.name for field in fields(Population)]
_MODEL = ["parameters", "controls", "functions", "vital", "pulses", "outcomes", "strata"]
_IMMUNITY = {"vaccination": "S -> R", "waning": "R -> S"}


def _build(name: str, flows: dict[str, Rate], options: dict[str, Any], births: dict[str, str] | None = None) -> Model:
    compartments = list(dict.fromkeys(name))
    allowed = [*_FORCE, *_POPULATION, *_MODEL, *(_IMMUNITY if "R" in name else ())]
    check_keys(options, allowed, [] if "ages" in options else ["max_age"])

    def among(keys: list[str]) -> dict[str, Any]:
        return {key: options[key] for key in keys if key in options}

    flows |= {flow: options[key] for key, flow in _IMMUNITY.items() if key in options}
    infected = [compartment for compartment in compartments if compartment in "EI"]
    forces = {"foi": Force("I", **among(_FORCE))}
    population = Population(**among(_POPULATION))
    return Model(compartments, infected, population, forces, flows, births=births or {}, name=name, **among(_MODEL))


def sis(*, recovery: Rate, **options: Any) -> Model:
    """Infection gives no immunity."""
    return _build("SIS", {"S -> I": "foi", "I -> S": recovery}, options)


def sir(*, recovery: Rate, **options: Any) -> Model:
    """Infection gives immunity."""
    return _build("SIR", {"S -> I": "foi", "I -> R": recovery}, options)


def seir(*, progression: Rate, recovery: Rate, **options: Any) -> Model:
    """A latent period, left at the rate `progression`, comes before the infectious one."""
    return _build("SEIR", {"S -> E": "foi", "E -> I": progression, "I -> R": recovery}, options)


def mseir(*, maternal_waning: Rate, progression: Rate, recovery: Rate, **options: Any) -> Model:
    """Mothers who are not susceptible pass on antibodies, which last until `maternal_waning`. Needs `fertility`."""
    flows = {"M -> S": maternal_waning, "S -> E": "foi", "E -> I": progression, "I -> R": recovery}
    return _build("MSEIR", flows, options, {"S": "S", "default": "M"})
