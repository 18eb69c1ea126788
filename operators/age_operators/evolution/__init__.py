"""Steps in time, harmonics and norms."""
