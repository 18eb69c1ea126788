"""The eigenvalues of a steady state, their count, and the verdict."""
