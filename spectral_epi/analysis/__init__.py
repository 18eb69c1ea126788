"""The main analysis and its results: steady states and their spectra."""
