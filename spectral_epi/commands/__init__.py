"""One module for each command, with `add_arguments(parser)` and `run(arguments)`.

`run` returns whether the accuracy asked for was reached. Anything slow to import is imported inside it.
"""
