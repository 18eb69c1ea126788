"""Results by the levels of strata."""
