"""Operators of the form T + B C, and the solve through the ages."""
