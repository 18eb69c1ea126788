"""Meshes of panels in age, their elements, and approximation on them."""
