"""The bifurcation diagram of a model whose rates repeat in time."""
