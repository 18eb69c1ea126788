"""The jumps in age that a run's field has, and what they do to a campaign.

A mesh leaves ripples about a moving jump. They cancel in any integral with a smooth weight, and in time at any fixed
age, so the forces hardly feel them. But a campaign on a window of ages cuts through them at one moment, and would
turn them into a lasting error. So it takes its people from the cohorts, which have no ripples.
"""

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge
from spectral_epi.equations.coefficients.campaigns import Round
from spectral_epi.model.tree import TIME

from .cohorts import cohorts
from .history import History
from .start import Start


def fronts_of(history: History, start: Start) -> Array:
    """The ages at which the last field may jump, besides those of the pulses."""
    problem, now = history.problem, history.ending.time
    entries = np.array([0.0, *(dose.age for dose in problem.pulses)])
    fronts = [np.r_[entries, start.edges] + (now - start.time)]
    for record in history.records:
        fronts += [np.r_[entries, campaign.breaks] + (now - record.begin) for campaign in record.campaigns]
    timed = [dose.age for dose in problem.pulses if TIME in dose.rate.term.tree.names]
    if any(TIME in rate.term.tree.names for rate in (*problem.shares.values(), *problem.fertility.values())):
        timed.append(0.0)
    if problem.schedule:
        fronts.append(np.add.outer(timed, now - problem.schedule.jumps(start.time, now)).ravel())
    return np.concatenate(fronts)


def campaign_correction(history: History, start: Start, campaign: Round) -> Array | float:
    """What to add to the last field after the campaign has acted on it. It moves people, and adds none."""
    problem, last = history.problem, history.ending
    mesh, limits = last.mesh, campaign.breaks[(campaign.breaks > 0) & (campaign.breaks < problem.host.end)]
    if not (problem.host.ages and len(limits) and (len(start.edges) or any(own.campaigns for own in history.records))):
        return 0.0
    if start.computed and last.time - start.time < limits.max():  # where such a start jumps is not known
        return 0.0
    # What acts on the oldest may as well act on all ages, since it cuts nothing. The rest needs only the younger.
    matrices, below = campaign.matrix(mesh.nodes), mesh.midpoints < limits.max()
    cutting = (matrices - matrices[below.sum(), 0]) * below[:, None, None, None]
    emptied = np.einsum("knii->kni", matrices).min(axis=(0, 1)) == 0
    cutting[..., emptied & problem.infected] = 0  # an infection that is cleared must leave no trace
    cutting *= np.exp(last.depth * (~problem.infected[:, None] & problem.infected))
    needed = cutting.any(axis=(1, 2, 3))

    pieces = Mesh(merge(mesh.edges, fronts_of(history, start), end=mesh.edges[-1]), mesh.element)
    panels = mesh.panel_of(pieces.midpoints)
    ages, weights, panels = pieces.nodes[needed[panels]], pieces.weights[needed[panels]], panels[needed[panels]]
    exact = cohorts(history, start, ages.ravel(), np.full(ages.size, last.time), last.depth, last.log_size)
    rows = mesh.element.interpolation((ages - mesh.edges[panels, None]) / mesh.widths[panels, None])
    moments = np.zeros(last.field.shape)
    np.add.at(moments, panels, (exact.reshape(*ages.shape, problem.width) * weights[..., None]).swapaxes(1, 2) @ rows)
    return np.einsum("knij,kjn->kin", cutting, moments / mesh.weights[:, None] - last.field)
