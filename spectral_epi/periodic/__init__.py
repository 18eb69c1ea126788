"""Solutions that repeat in time, whether the rates force them or not: thresholds, states and multipliers."""
