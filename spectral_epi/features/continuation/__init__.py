"""Continuation of steady states, and of their bifurcations."""
