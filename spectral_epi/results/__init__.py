"""Immutable results, and the ways to show and keep them."""
