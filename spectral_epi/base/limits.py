"""Sizes past which input is refused. All are far above real use; docs/model-files.md lists them."""

COMPARTMENTS = 60
STAGES = 200  # compartments or pools, with the hidden stages of their durations
COMPONENTS = 400  # of an operator that is given by its coefficients
FORCES = 20
BANDS = 500  # of one kernel or contact matrix
CHANNELS = 1200  # bands or kernel ranks, summed over the forces
STEPS = 2000  # of one rate
PULSES = 200  # ages of one pulse
BREAKPOINTS = 4000
EXPRESSION_CHARACTERS = 4000
EXPRESSION_DEPTH = 60
UNKNOWNS = 2_000_000
MATRIX_ENTRIES = 200_000_000  # of an assembled generator
DEGREE = 40
MODES = 200
