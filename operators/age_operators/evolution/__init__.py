"""Steps in time, and norms."""
