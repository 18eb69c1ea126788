"""Warnings about inputs that are valid but unlikely to be what was meant."""
