"""The nonlinear system in time: simulation and periodic orbits."""
