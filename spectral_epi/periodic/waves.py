"""Births that vary through the period leave waves, which never fade. They pass every age at every phase, so both
meshes must carry them throughout, although they cancel in the sums by which a mesh is judged."""

import math

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import split

from ..equations.problem import Problem
from ..model.tree import evaluate

_SAMPLES, _HARMONICS = 256, 63
_MOST_PANELS, _MOST_PIECES = 200, 40  # that are added, in age and in time


def _carrying(problem: Problem, edges: Array, weights: Array, size: int, tol: float, most: int) -> Array:
    """The edges, cut so that no harmonic of the fertility changes an integral with these `weights` by over `tol`."""
    if not (problem.gains and problem.schedule and (period := problem.schedule.period)):
        return edges
    gains = problem.at_times((np.arange(_SAMPLES) + 0.5) * period / _SAMPLES, kernels=False).gains.values()
    spectra = np.abs(np.fft.rfft([evaluate(gain.term.tree, gain.values) + np.zeros(_SAMPLES) for gain in gains]))
    amplitudes = (spectra[:, 1 : _HARMONICS + 1] / (spectra.max(axis=1, keepdims=True) + 1e-300)).max(axis=0)
    frequencies = 2 * np.pi / period * np.arange(1, _HARMONICS + 1)
    # A wave cancels in an integral but for its ends, and comes back as births in the ratio of its amplitude.
    allowed = tol / (np.outer(amplitudes**2 / frequencies, weights) + 1e-300)
    # A panel passes it on with an error of about (e frequency width / 4 size)^(2 size).
    widths = 4 / math.e * size / frequencies[:, None] * np.minimum(allowed, 1) ** (1 / (2 * size))
    counts = np.where(allowed < 1, np.diff(edges) / widths, 1).max(axis=0)
    return split(edges, np.ceil(counts * min(1.0, most / (counts - 1 + 1e-9).sum())))


def ages_for_births(problem: Problem, edges: Array, size: int, tol: float) -> Array:
    before_tail = edges[:-1] < (problem.tail.age if problem.tail else np.inf)
    return _carrying(problem, edges, problem.host.profile(edges[:-1]) * before_tail, size, tol, _MOST_PANELS)


def times_for_births(problem: Problem, edges: Array, size: int, tol: float, periods: int) -> Array:
    weights = np.full(len(edges) - 1, 1 / problem.host.mean_age)
    return _carrying(problem, edges, weights, size, tol, _MOST_PIECES * periods)
