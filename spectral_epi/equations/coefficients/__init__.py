"""The coefficients of the equations, bound to parameter values: rates, kernels, pulses, stays and the host."""
