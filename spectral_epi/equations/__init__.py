"""The equations of a model at its parameter values, and their discretisation."""
