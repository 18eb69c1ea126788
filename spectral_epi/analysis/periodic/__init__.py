"""`analyze` for a model whose rates repeat in time."""
