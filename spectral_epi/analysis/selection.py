"""Pick one state of an analysis."""

from numbers import Integral

from ..base.errors import ModelError, require_type
from .periodic.result import NO_GENERATOR, PeriodicState
from .result import Analysis, State


def chosen_state(analysis: Analysis, state: int | str | None) -> State:
    """By its place in `states`, or the first of a kind. By default the first endemic one, or else the first."""
    states = analysis.states
    if state is None:
        return (analysis.endemic or states)[0]
    if isinstance(state, str | Integral):
        for number, candidate in enumerate(states):
            if str(state) in (str(number), candidate.kind):
                return candidate
    listed = ", ".join(f"{number} ({candidate.kind})" for number, candidate in enumerate(states))
    raise ModelError(f"the model has no state {state!r}. Give a number or a kind from: {listed}.", "state")


def require_state(state: object, mend: str = "Take one from analyze(model).states.") -> None:
    """A steady one."""
    if isinstance(state, PeriodicState):
        raise ModelError(NO_GENERATOR, "state")
    require_type(state, (State,), mend, "state")
