"""Critical values of parameters, and derivatives."""
