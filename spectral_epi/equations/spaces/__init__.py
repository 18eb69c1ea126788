"""Where the people are: in age, or in the time since entering a compartment."""
