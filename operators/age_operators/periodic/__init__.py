"""Structured operators whose coefficients repeat in time: periodic solutions and Floquet multipliers."""
