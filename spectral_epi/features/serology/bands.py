"""The seroprevalence that a sample is expected to have: at its age, or on average over the people of its band."""

from collections.abc import Mapping

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from spectral_epi.analysis.result import State
from spectral_epi.base.functions import AgeFunction, samples_of
from spectral_epi.readers import Serology


def sample_means(data: Serology, function: Function, density: Function, edges: Array) -> Array:
    """The mean of `function` in each sample, whose ages follow `density`. Both are smooth between the `edges`."""
    means = np.array(function(np.minimum(data.ages, edges[-1])))
    if not (wide := data.lower < data.upper).any():
        return means
    lower, upper = data.lower[wide], np.minimum(data.upper[wide], edges[-1])
    cuts = np.unique(np.r_[lower, upper, edges[(edges > lower.min()) & (edges < upper.max())]])
    mesh = Mesh(cuts, element("galerkin", 16))
    ages = mesh.nodes.ravel()
    people = np.maximum(density(ages), 1e-280) * mesh.weights.ravel()
    inside = (lower[:, None] < ages) & (ages < upper[:, None])
    means[wide] = inside @ (people * function(ages)) / (inside @ people)
    return means


def seroprevalence_of(state: State, weights: Mapping[str, float]) -> AgeFunction:
    """`weights` are the shares of the compartments that test positive."""
    meshes, values = zip(*(samples_of(state.profile[name]) for name in weights), strict=True)
    return AgeFunction(meshes[0], np.tensordot(list(weights.values()), values, axes=1))


def expected_shares(data: Serology, state: State, weights: Mapping[str, float]) -> Array:
    def density(ages: Array) -> Array:
        return np.sum([part(ages) for part in state.density.values()], axis=0)

    share = seroprevalence_of(state, weights)
    return sample_means(data, share, density, share.edges)
