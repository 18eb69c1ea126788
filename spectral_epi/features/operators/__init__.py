"""Operators that the user has derived: their spectra and matrices, with no model."""
