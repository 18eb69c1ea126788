"""Steady states: thresholds, the search for them, and their spectra."""
