"""How many polynomials in tau a run needs for its fixed stays.

They damp an oscillation that is too fast for them, while the true stay returns it in full, and the epidemic may magnify
it at each return. Two runs that both damp it agree. So the cruder one must pass the frequency of the infected.
"""

from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import Round, converge
from age_operators.evolution.radau import STAGES
from age_operators.mesh.panels import split
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.clocks import resolution_of
from spectral_epi.equations.lags import polynomial_lines, returning_lines
from spectral_epi.equations.problem import Problem, bind
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.model import Model, with_finer_clocks
from spectral_epi.steady.equilibrium import Equilibrium

from .comparison import Comparison
from .history import History

# Over the epidemic's frequency. An oscillator magnifies an input up to sqrt(2) times its own frequency.
_MAGNIFIED = 1.5
_PROFILES = 100.0  # times the tolerance of a steady state: totals are far more accurate than the profiles
_RIPPLES = 0.03  # of a peak. Larger ones take shares below zero, where two runs agree by being cut off alike.
_RATIO = 1.5  # of the frequencies that the fine and the crude run pass


def _epidemic_frequency(history: History) -> float:
    """The variation of the slope of the infected over that of their share. For a sine, that is its frequency."""
    times = history.times[:-1, None] + np.outer(np.diff(history.times), np.linspace(1e-6, 1 - 1e-6, 9))
    times, infected = times[np.diff(times).min(axis=1) > 0], history.problem.infected_places
    shares = np.exp(history.logs(times.ravel())[0][:, infected]).sum(axis=1).reshape(times.shape)
    if not shares.size or np.ptp(shares) <= history.ending.tol * shares.max():
        return 0.0
    changes: Array = np.diff(shares)
    return float(np.abs(np.diff(changes / np.diff(times))).sum() / (np.abs(changes).sum() + 1e-300))


def damped(found: Comparison, problem: Problem) -> tuple[float, float]:
    """A frequency of the fine run that the polynomials of `problem` should pass and do not; and the time up to which
    the errors hold, when a stay first returns it or its ripples grow large. Zero and infinity if there is none."""
    lines = [own.stages for own in returning_lines(problem)]
    needed = _MAGNIFIED * _epidemic_frequency(found.fine) if lines else 0.0
    if not (lengths := [float(own.lengths[0]) for own in lines if own.frequency < needed]):
        return 0.0, np.inf
    return needed, min(found.fine.times[0] + min(lengths), found.within_until(_RIPPLES))


def passed_frequency(problem: Problem) -> float:
    """By the polynomials of every stay."""
    return min((own.stages.frequency for own in polynomial_lines(problem, idle=True)), default=np.inf)


def slower_than_steps(history: History, passed: float) -> bool:
    """Whether a typical step follows a higher frequency than this. If not, more polynomials in tau cannot help."""
    return bool(passed < 2 * STAGES / np.median(np.diff(history.times)))


def enlarged(model: Model, passed: float, needed: float) -> tuple[Model, Model] | None:
    """For a crude run that passes both frequencies, and for a fine one; the model passes the first. None if there is
    no room for their stages."""
    try:
        fine = with_finer_clocks(model, 0, _RATIO * max(passed, needed), comparable=False)
    except ModelError:
        return None
    return model if needed <= passed else with_finer_clocks(model, 0, needed, comparable=False), fine


def at_resolution_of(problem: Problem, model: Model) -> Model:
    own = resolution_of(problem.model)
    return with_finer_clocks(model, own.effort, own.frequency, own.comparable)


def in_stages_of(problem: Problem, state: Equilibrium) -> Snapshot:
    """A steady state with as many stages as `problem` has. Its feedbacks are exact, and give all its moments."""
    old = state.problem
    if resolution_of(model := at_resolution_of(problem, old.model)) == resolution_of(old.model):
        return state.fine
    finer = bind(model, old.effort)
    discretization = replace(state.discretization, problem=finer.without_imports if old.isolated else finer)

    def on(edges: Array) -> Round[Snapshot]:
        """The later moments vary faster in age."""
        found = discretization.system(edges, "fine").at(state.fine.x)
        tails = found.system.mesh.tails(found.field).max(axis=1) / np.abs(found.field).max()
        errors, tol = discretization.refinable(edges, tails), _PROFILES * discretization.settings.tol
        return Round(found, errors.max(), tol, f"{len(errors)} panels", lambda: on(split(edges, 1 + (errors > tol))))

    return converge("the moments of a steady state", on(state.edges)).value
