"""Follow a curve of solutions, and locate the events on it. It knows nothing of epidemics."""
