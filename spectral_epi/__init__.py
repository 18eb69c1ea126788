"""Stability analysis of epidemic models in continuous age."""
