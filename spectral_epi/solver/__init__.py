"""From a model to numbers. Nothing here is public."""
