"""Warnings about numbers that suggest a wrong unit or a misread table.

A model does not state its species or its unit of time. Limits that hold for people are therefore applied only where
the model's ages look like those of people in years.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.clocks import signed_places
from spectral_epi.equations.coefficients.kernels import band_matrix
from spectral_epi.equations.problem import Problem
from spectral_epi.model.compiled import CompiledForce
from spectral_epi.model.durations import Duration
from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.model import compiled_of, without_controls
from spectral_epi.model.parser import DAYS, names_days
from spectral_epi.model.tree import Node

from .durations import durations_as_rates, lifelong_infections
from .implied import LONGEST_LIFE, Course, Life, human_span, life_of, mixing_of
from .result import Mixing, ages_text
from .units import ages_not_in_years, daily_transmission

_FAR_FROM_RECIPROCAL = 0.3  # a share of all contacts, which the other side does not report
_INFLATED = 2.0  # the factor on a band's contacts above which reciprocity no longer corrects them, but invents them


def _divides_by_days(tree: Node) -> bool:
    return any(node.operator == "/" and names_days(node.arguments[1]) for node in tree.walk())


def _human_life(problem: Problem, life: Life) -> bool:
    observed = problem.model.population.pyramid is not None
    return human_span(problem) and (20 <= life.expectancy.value <= LONGEST_LIFE or observed)


def _has_life_table(problem: Problem) -> bool:
    deaths = problem.host.deaths
    return deaths is not None and deaths.smooth is None and len(deaths.breaks) > 8


def _life_expectancy(problem: Problem, life: Life) -> Iterator[str]:
    host, expectancy = problem.host, life.expectancy.value
    if not (host.deaths and human_span(problem)):
        return
    surveyed = any(force.contacts for force in problem.model.forces.values()) or _has_life_table(problem)
    in_years = any(names_days(flow.term.tree) for flow in problem.flows.values())
    least = (15 if surveyed or in_years else 6) if not host.unbounded else 15 if surveyed else 0.2 * in_years
    start = f"{host.deaths.term.key} gives a life expectancy of {expectancy:.3g}, which is implausible for people"
    if expectancy < least:
        yield f"{start} in years. If the rates are per 1,000, give scale = 0.001; for a table, check `kind` too."
    elif host.unbounded and expectancy > LONGEST_LIFE and (surveyed or in_years):
        yield f"{start} in years. Check that mortality is per year, not per day, and is not scaled twice."
    elif not host.unbounded and host.end >= 70 and 0.98 < life.survivors < 1:
        yield (
            f"{start}: only {1 - life.survivors:.2%} die before max_age. "
            "Check that mortality is per year, not per day, and is not scaled twice."
        )


def _net_reproduction(problem: Problem, life: Life) -> Iterator[str]:
    if problem.density_dependent or not (life.net_reproduction and life.fertile_age and _human_life(problem, life)):
        return
    if not (12 <= life.fertile_age <= 76 or problem.host.unbounded):
        return
    net, expectancy = life.net_reproduction.value, life.expectancy.value
    start = f"The fertility gives a net reproduction of {net:.4g} daughters per woman"
    one_sex = "The model has one sex: if the table counts births of both sexes, scale it by 1 / 2.05."
    if net > 20:
        yield f"{start}, which is implausible. If the rates are per 1,000 or per cent, give `scale`. {one_sex}"
    elif net > 3.8:
        yield f"{start}, which is implausible for people. {one_sex} Rates must be per year, not per band."
    elif net > 1.55 and expectancy > 78 and _has_life_table(problem):
        yield f"{start}, which is unusual with a life expectancy of {expectancy:.3g}. {one_sex}"
    elif net < 0.2:
        yield f"{start}, which is implausible for people. Check that the rates are per year and are not scaled twice."


def _periods(problem: Problem, life: Life, course: Course, inverted: Mapping[str, str]) -> Iterator[str]:
    if not _human_life(problem, life):
        return
    long, short = [], []
    for name, members in (("latent", ~course.infectious), ("infectious", course.infectious)):
        times = np.where(members & np.isfinite(course.times), course.times, 0)
        exits = [pair for pair, rate in course.rates.items() if rate and pair[0] == times.argmax()]
        if not (times.any() and exits):
            continue
        flow = problem.flows[max(exits, key=course.rates.__getitem__)].term
        # A distribution is chosen with care, and without ages a chronic disease that kills is the usual subject.
        meant = (
            signed_places(problem, problem.width)[times.argmax()]
            or isinstance(flow, Duration)
            or (not problem.host.ages and (problem.stays or not problem.conserved))
        )
        meant = meant or (course.relapses and name == "latent")  # an infection that relapses can lie dormant for life
        if times.sum() > 1.5 and not (meant or _divides_by_days(flow.tree)):
            long.append(f"The {name} period is {times.sum():.3g} years ({flow.key}).")
        elif times.sum() < 0.25 / DAYS and name == "infectious":
            short.append(f"The {name} period is {times.sum() * DAYS * 24:.2g} hours ({flow.key}).")
    mend = 'Rates are per year: a stay of 7 days is the rate "1 / (7 * days)".'
    if long:
        is_duration = any(key in text for key in inverted for text in long)
        cause = "A duration was written as a rate." if is_duration else "Were days taken for years?"
        yield f"{' '.join(long)} {cause} {mend} A long stay written in that form gives no warning."
    if short:
        yield f"{short[0]} That is implausibly short. {mend}"


def _waning(problem: Problem, life: Life, course: Course) -> Iterator[str]:
    for (origin, target), rate in course.rates.items():
        flow = problem.flows[origin, target]
        wanes = course.risk[target] > course.risk[origin] == 0 and not problem.infected[origin] and not len(flow.breaks)
        wanes = wanes and problem.cell_of[origin] == problem.cell_of[target]
        if wanes and 0 < rate < 1 / 150 and _human_life(problem, life) and not _divides_by_days(flow.term.tree):
            yield (
                f"Protection lasts {1 / rate:.4g} years ({flow.term.key}). Were days taken for years? "
                'A stay of 180 days is the rate "1 / (180 * days)".'
            )


def _bands(problem: Problem, force: CompiledForce, mixing: Mixing, life: Life) -> Iterator[str]:
    key, host = f"forces.{force.name}", problem.host
    if mixing.dropped and not host.unbounded:
        yield (
            f"{key}: max_age is {host.end:g}, so the band(s) from age {ages_text(mixing.dropped)} are dropped, "
            "with all contacts that others have with them. Raise max_age to keep them."
        )
    if not (mixing.mean_contacts and mixing.bands):
        return
    if mixing.bands[0] > 0:
        yield f"{key}.contacts: the first band begins at age {mixing.bands[0]:g}, so the younger have no contacts."
    stepped = isinstance(getattr(problem.model.forces[force.name].contacts, "ages", None), Mapping)
    last, expectancy = mixing.bands[-1], life.expectancy.value
    if stepped and len(mixing.bands) > 3 and _human_life(problem, life) and last < expectancy / 2:
        yield f"{key}.contacts: with this step the last band begins at age {last:g}. Are the bands equal?"
    elif len(mixing.bands) > 2 and expectancy > max(20 * last, LONGEST_LIFE):
        yield (
            f"{key}.contacts: the last band begins at age {last:g}, but the life expectancy is "
            f"{expectancy:.4g}. Give the bands in the model's unit of age."
        )


def _per_capita(matrix: Array, mixing: Mixing, per: str | None, human: bool, course: Course) -> str:
    """What shows that a matrix has been divided by the population: its size, or symmetry between unequal bands."""
    daily = mixing.mean_contacts or 0.0
    least = 0.2 if per == "day" and course.infectious_period < 60 / DAYS else 1e-4 if per == "day" else 1e-4 / DAYS
    if human and daily < least:
        return f"people have only {daily:.2g} contacts a day on average"
    pairs = np.triu_indices(len(matrix), 1)
    measured = len(set(matrix[pairs])) > max(2, 0.9 * len(pairs[0])) and (np.round(matrix / DAYS, 9) * 10 % 1).any()
    if measured and np.allclose(matrix, matrix.T, rtol=2e-3, atol=0) and (mixing.asymmetry or 0.0) > 0.1:
        return "the matrix is symmetric although its bands differ in size, which contacts per person are not"
    return ""


def _inflated(key: str, ages: Array, matrix: Array, shares: Array) -> Iterator[str]:
    """A band that is far smaller than in the survey must return all the contacts that the others report with it."""
    before = matrix.sum(axis=1)
    after = (before + shares @ matrix / shares) / 2
    growth = after / np.maximum(before, shares @ before)
    if growth[k := int(growth.argmax())] > _INFLATED:
        yield (
            f"{key}: reciprocal = true raises the contacts of the band from age {ages[k]:g} from "
            f"{before[k] / DAYS:.3g} to {after[k] / DAYS:.3g} a day, since it has only {100 * shares[k]:.2g}% of this "
            "population. Merge it with the band next to it, or leave `reciprocal` out."
        )


def _contacts(problem: Problem, force: CompiledForce, mixing: Mixing, life: Life, course: Course) -> Iterator[str]:
    key, contacts, daily = f"forces.{force.name}", problem.model.forces[force.name].contacts, mixing.mean_contacts
    if not (contacts and daily):
        return
    ages, matrix = band_matrix(force, without_controls(problem.model).parameters, problem.host.end)
    shares = problem.host.shares(ages)
    if fault := _per_capita(matrix, mixing, contacts.per, _human_life(problem, life), course):
        yield (
            f"{key}.contacts: {fault}. Is it per capita, that is, already divided by the population of each band? "
            "Then multiply it by those populations, or give it as a `kernel`, which is not divided again."
        )
        return
    yield from _inflated(f"{key}.contacts", ages, matrix, shares) if contacts.reciprocal else ()
    too_few = contacts.per == "year" and daily < 0.2 and course.infectious_period < 60 / DAYS
    if _human_life(problem, life) and (too_few or (daily > 200 and contacts.per == "day")):
        yield (
            f'{key}.contacts: with per = "{contacts.per}", people have {daily:.3g} contacts a day on average. '
            f'Should it be per = "{"day" if too_few else "year"}"?'
            + (" Since the force is calibrated to r0, only its scale depends on this." if force.r0 else "")
        )
    scale = next(bound.scale for bound in problem.forces if bound.name == force.name)
    if contacts.per == "day" and force.r0 is None and (force.scale is None or scale > 1):
        yield f"{key}: every contact infects. Give `scale`, the chance of infection at a contact, or `r0`."
    distance, transposed = mixing.asymmetry or 0.0, mixing.asymmetry_if_transposed or 0.0
    closer = distance > 0.15 and transposed < distance / 2
    if closer or (distance > _FAR_FROM_RECIPROCAL and not contacts.reciprocal):
        yield (
            f"{key}.contacts: the matrix is {distance:.0%} away from reciprocal in this population "
            f"({transposed:.0%} if transposed). Check in its source that the participants are the "
            f"{contacts.participants}. If they are, the survey's population had other ages"
            + ("." if contacts.reciprocal else ", and reciprocal = true adjusts for that.")
        )


def implausible(problem: Problem, course: Course) -> list[str]:
    """A misread schedule distorts what is computed from it, so only the first cause is named."""
    life = life_of(problem.host)
    observed = compiled_of(problem.model).demography.observed  # a pyramid says nothing of deaths or of births
    demography = [] if observed else [*_life_expectancy(problem, life)] or [*_net_reproduction(problem, life)]
    demography = (other_unit := [*ages_not_in_years(problem, life)]) or demography
    inverted = durations_as_rates(problem, _human_life(problem, life))
    stays = [*_periods(problem, life, course, inverted)]
    stays += [text for key, text in inverted.items() if not any(key in other for other in stays)]
    stays += [text for text in _waning(problem, life, course) if not any(key in text for key in inverted)]
    found = [*demography, *stays, *lifelong_infections(problem, course), *daily_transmission(problem, course)]
    for force in compiled_of(problem.model).forces if problem.model.forces else ():
        if isinstance(force.kernel, BandMatrix):
            # An intervention may well leave few contacts, so the matrix is judged as it is without one.
            mixing = mixing_of(problem, force, without_controls(problem.model).parameters)
            found += () if other_unit else _bands(problem, force, mixing, life)
            found += () if demography else _contacts(problem, force, mixing, life, course)
    return found
