"""Warnings about how a model's tables were read, and about what they leave out."""

from collections.abc import Iterator

import numpy as np

from spectral_epi.equations.problem import Problem
from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.model import Model, compiled_of
from spectral_epi.model.programmes import counted_bands, first_empty
from spectral_epi.readers import AgeTable

_FEW = 1e-3  # a share of a pyramid whose ages change no result that is worth a warning


def _age_tables(model: Model) -> Iterator[tuple[str, AgeTable]]:
    groups = {"population": vars(model.population), "flows": model.flows, "functions": model.functions}
    groups |= {f"vital.{name}": vars(vital) for name, vital in model.vital.items()}
    for group, rates in groups.items():
        for name, rate in rates.items():
            if isinstance(table := getattr(rate, "table", rate), AgeTable):
                yield f"{group}.{name}", table


def _stops_early(problem: Problem, key: str, table: AgeTable) -> Iterator[str]:
    host, last = problem.host, table.last_age
    if not last < min(max(host.end - 20, 0.7 * host.end) + 1e-9, 90):
        return
    if (alive := float(np.exp(host.log_survival(np.array([last]))[0]))) > 0.05:
        yield (
            f"{key}: the life table stops at age {last:g}, when {alive:.0%} are still alive, and the rate "
            f"of the last band is kept until max_age = {problem.model.population.max_age:g}. Add the older ages, end "
            "with an open band of mx, or lower max_age."
        )


def _left_out(problem: Problem, table: AgeTable) -> Iterator[str]:
    host = problem.host
    if (lost := 1 - host.births * host.size / sum(table.values)) > 0.005:
        yield (
            f"population.pyramid: {lost:.1%} of the people are of age {host.end:g} or over, and are left out. "
            "Raise max_age to keep them."
        )


def _stretched(problem: Problem, table: AgeTable) -> Iterator[str]:
    start, stop, end = table.ages[-1], table.last_age, problem.host.end
    if stop < end and table.values[-1] * (end - stop) / (end - start) > _FEW * sum(table.values):
        yield (
            f"population.pyramid: the table stops at age {stop:g}, and the people of its last band, from {start:g}, "
            f"are spread up to max_age = {end:g}. Add the older ages, or lower max_age; if the band is open, label it "
            f"{start:g}+."
        )


def _joined(problem: Problem) -> Iterator[str]:
    pyramid = problem.model.population.pyramid
    ages, counts = counted_bands(pyramid, problem.host.end)
    if counts[(first := first_empty(counts)) :].sum() > _FEW * counts.sum():
        yield (
            f"population.pyramid: nobody is in the band from age {ages[first]:g}, so it is joined to the next. "
            "If its count was left out, fill it in."
        )


def _contact_tables(model: Model) -> Iterator[str]:
    for force in compiled_of(model).forces if model.forces else ():
        key, contacts = f"forces.{force.name}.contacts", model.forces[force.name].contacts
        for table in force.kernel.tables if contacts and isinstance(force.kernel, BandMatrix) else ():
            yield from (f"{key}: {note}" for note in table.notes)
            if contacts and table.participants not in (None, contacts.participants):
                yield (
                    f'{key}: participants = "{contacts.participants}", but the names in the table put the participants '
                    f"in the {table.participants}, so the matrix seems to be transposed. In a long table the first "
                    "column of ages gives the rows."
                )


def about_tables(problem: Problem) -> list[str]:
    found = list(_contact_tables(problem.model))
    for key, table in _age_tables(problem.model):
        found += [f"{key}: {note}" for note in table.notes]
        if key == "population.pyramid":
            found += [*_left_out(problem, table), *_stretched(problem, table)]
        elif key.startswith("population"):
            found += _stops_early(problem, key, table)
    found += _joined(problem) if compiled_of(problem.model).demography.observed else ()
    return list(dict.fromkeys(found))
