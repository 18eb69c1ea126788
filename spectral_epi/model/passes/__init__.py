"""Passes that rewrite one compiled model as another, so that the equations need not know what they take out."""
