"""The few numbers that the population produces, and that act on it."""
