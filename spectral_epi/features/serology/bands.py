"""The seroprevalence that a sample is expected to have: at its age, or on average over the people of its band."""

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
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
