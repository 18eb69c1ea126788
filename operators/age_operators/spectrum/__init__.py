"""Finding, counting and refining eigenvalues."""
