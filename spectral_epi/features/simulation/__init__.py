"""The nonlinear system in time."""
