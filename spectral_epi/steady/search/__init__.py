"""Find every steady state."""
