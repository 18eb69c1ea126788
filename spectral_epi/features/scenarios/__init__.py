"""A baseline and scenarios from one start: what they avert, and at what number of doses."""
