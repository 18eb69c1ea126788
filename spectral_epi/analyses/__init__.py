"""The questions that users ask of a model, one to a file."""
