"""Numerics for transport in age with low-rank feedback. This layer knows no epidemiology and is not public API."""
