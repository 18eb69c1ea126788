"""Carry the uncertainty of a fit to an outcome, a critical value or a period, at other values of the parameters."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from spectral_epi.analysis.analyze import analyze
from spectral_epi.analysis.result import State
from spectral_epi.base.errors import AccuracyError, ModelError, suggest
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.discretization import Settings
from spectral_epi.features.control.critical import critical_value
from spectral_epi.model.model import Model, require_effective
from spectral_epi.model.rates import describe
from spectral_epi.periodic.threshold import periodic_thresholds
from spectral_epi.steady.threshold import thresholds

from .hosts import acting_later, at_rest
from .likelihood import Trial
from .region import Region

_OF_A_STATE: dict[str, Callable[[State], Estimate | None]] = {
    "period": lambda state: state.spectrum.cycle.period if state.spectrum.cycle else None,
    "mean_age_at_infection": lambda state: state.mean_age_at_infection,
}
_CRITICAL = "critical "
_GAPS = 4  # the most points without a value that are traced to a side, since each takes a bisection


def require_quantity(model: Model, quantity: Any, changed: Iterable[str] = ()) -> None:
    if isinstance(quantity, str) and (later := acting_later(model) & {*changed, quantity.removeprefix(_CRITICAL)}):
        raise ModelError(
            f"{min(later)!r} acts at some time, and a prediction is of a steady state. Use `compare`.", "predict"
        )
    names = [*model.outcomes, *_OF_A_STATE, "reproduction_number"]
    if callable(quantity) or (isinstance(quantity, str) and quantity in names):
        return
    if not (isinstance(quantity, str) and quantity.startswith(_CRITICAL)):
        names += [_CRITICAL + name for name in model.controls or model.parameters]
        raise ModelError(f"{describe(quantity)} cannot be predicted. {suggest(quantity, names)}", "predict")
    require_effective(model, quantity.removeprefix(_CRITICAL))


@dataclass(eq=False)
class Predictor:
    """A quantity as a function of the fitted model, once its parameters are changed to `at`."""

    quantity: str | Callable[[Model], Any]
    at: Mapping[str, float]
    settings: Settings
    warnings: dict[str, None] = field(default_factory=dict)
    converged: bool = True
    _critical: dict[str, float] = field(
        default_factory=dict
    )  # at the best fit, from which later searches take half the time

    def warn(self, *texts: str) -> None:
        self.warnings |= dict.fromkeys(texts)

    def _state(self, model: Model, best: bool) -> State:
        """The one that is stable; if none is, the one with infection."""
        analysis = analyze(at_rest(model), tol=self.settings.tol, method=self.settings.method)
        if best:
            self.warn(*analysis.warnings)
        states = [state for state in analysis.states if state.verdict == "stable"]
        states = states or [*analysis.endemic, *analysis.boundary] or [*analysis.states]
        if len(states) > 1:
            raise ModelError(
                f"the model may settle at any of {len(states)} states, so {self.quantity} has no one value. "
                "Give a function of the model that picks a state.",
                "predict",
            )
        if states[0].verdict != "stable":
            self.warn(f"For values that the data allow the state is {states[0].verdict}, and need not be reached.")
        return states[0]

    def value(self, fitted: Model, best: bool = False) -> float:
        """NaN if it does not exist. Only the `best` fit passes on the warnings about the model."""
        model, quantity, found = fitted.with_parameters(self.at), self.quantity, None
        if callable(quantity):
            found = quantity(model)
        elif quantity in model.outcomes:
            found = self._state(model, best).outcomes[quantity]
        elif quantity in _OF_A_STATE:
            found = _OF_A_STATE[quantity](self._state(model, best))
        elif quantity == "reproduction_number":
            tol, steady = self.settings.tol, model.period is None
            found = (thresholds(at_rest(model), self.settings) if steady else periodic_thresholds(model, tol))[1].number
        else:
            name = quantity.removeprefix(_CRITICAL)
            start = at_rest(model.with_parameters(self._critical))
            critical = critical_value(start, name, tol=self.settings.tol, method=self.settings.method)
            found = critical.critical
            if best:
                self._critical = {} if found is None else {name: found.value}
                self.warn(*critical.warnings, *(critical.message.splitlines()[:1] if found is None else ()))
        try:
            return math.nan if found is None else float(found)
        except (TypeError, ValueError):
            raise ModelError(f"the function gave {describe(found)}. Return a number or None.", "predict") from None

    def ends(self, region: Region, value: float) -> Iterator[float]:
        """The least and the greatest in the region, where the best fit has this `value`."""
        known: dict[bytes, float] = {region.best.point.tobytes(): value}

        def quantity(trial: Trial) -> float:
            if (key := trial.point.tobytes()) not in known:
                try:
                    known[key] = self.value(region.likelihood.model_at(trial.point))
                except AccuracyError as error:
                    known[key], self.converged = math.nan, False
                    self.warn(f"For some values that the data allow it could not be computed. {error}")
            return known[key]

        defined = [trial for trial in region.inside() if not math.isnan(quantity(trial))]
        if not defined:
            self.warn("It does not exist for any of the values tried that the data allow.")
        lost, gaps = any(end.kind == "lost" for end in region.ends), set[int]()

        def has_gap(side: int) -> bool:
            """Whether it ceases to exist on this side, as far as the trials so far show."""
            if not gaps:
                missing = [trial for trial in region.inside() if math.isnan(quantity(trial))]
                gaps.update(region.side_of_gap(quantity, defined[0], trial) for trial in missing[:_GAPS])
            return side in gaps

        for side, word in ((-1, "lower"), (1, "upper")):
            found, converged = None, not lost
            if defined and not lost:
                found, converged = (None, True) if has_gap(side) else region.extreme(quantity, side)
                if has_gap(side):  # the search may have met one
                    self.warn(f"It does not exist for some values that the data allow, so it has no {word} end.")
                    found, converged = None, True
            if not converged:
                self.warn(f"The {word} end of its interval was not found.")
                found, self.converged = None, False
            if found and region.likelihood.at_end_of_search(found).any() and quantity(found) != value:
                self.warn(f"Its {word} end is where the search for a parameter ends, and the data may allow more.")
            yield quantity(found) if found else math.nan
