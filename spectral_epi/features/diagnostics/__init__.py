"""Studies of the numerics: convergence, non-normality and growth in time."""
