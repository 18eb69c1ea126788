"""What `fit` returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spectral_epi.analysis.result import Analysis, State
from spectral_epi.base.documents import document, members
from spectral_epi.base.errors import ModelError
from spectral_epi.base.estimate import about, shows_all_digits
from spectral_epi.base.functions import AgeFunction
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result, Table, by_columns, by_records
from spectral_epi.base.summary import Note, Part, Section, counted, warning_notes
from spectral_epi.equations.discretization import Settings
from spectral_epi.model.model import Model
from spectral_epi.readers import Counts, Serology

from .likelihood import deviance_residuals
from .plot import figure
from .predictions import Predictor, require_quantity
from .region import Region


def _digits(usual: int) -> int:
    """The data, not the numerical error, limit a fitted number. The search for the best fit supports one more digit."""
    return usual + 1 if shows_all_digits() else usual


@dataclass(frozen=True)
class Interval(Result):
    """A maximum-likelihood value and its confidence interval.

    An end is infinite if the data set no limit there, and NaN if it was not found or not asked for.
    """

    value: float
    lower: float
    upper: float

    def __float__(self) -> float:
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype)

    def __repr__(self) -> str:
        width = (self.upper - self.lower) / abs(self.value) if self.value else 1.0
        digits = _digits(int(min(max(3 - math.log10(width), 4), 8)) if 0 < width < math.inf else 4)
        value, *ends = ("?" if math.isnan(x) else f"{x:.{digits}g}" for x in (self.value, self.lower, self.upper))
        return value if ends == ["?", "?"] else f"{value} ({' to '.join(ends)})"


@dataclass(frozen=True)
class Prediction(Interval):
    """A quantity at the best fit, and its range over the parameters that the data allow. NaN where there is none."""

    quantity: str
    at: Mapping[str, float]  # the parameters that were changed
    warnings: tuple[str, ...]
    converged: bool

    @property
    def label(self) -> str:
        changes = ", ".join(f"{name} = {value:g}" for name, value in self.at.items())
        return f"{self.quantity} at {changes}" if changes else self.quantity

    @property
    def interval(self) -> Interval:
        return Interval(self.value, self.lower, self.upper)

    def __repr__(self) -> str:
        return "\n".join([f"{self.label}: {self.interval}", *(f"Warning: {warning}" for warning in self.warnings)])


@dataclass(frozen=True, eq=False)
class FittedCounts(Result):
    data: Counts
    outcome: str
    people: float
    distribution: str
    dispersion: float  # k in the variance mean + mean² / k; infinite for Poisson counts
    fitted: np.ndarray  # the mean of each count
    residuals: np.ndarray  # of the deviance: positive where the count is above its mean

    def _document(self) -> dict[str, Any]:
        own = members(self, "outcome", "people", "distribution", "dispersion", "fitted", "residuals")
        return members(self.data, "counts", "lower", "upper", "start", "end") | own

    def _table(self) -> Table:
        data, names = self.data, ["lower", "upper", "start", "end", "count", "fitted", "residual"]
        return by_columns(names, data.lower, data.upper, data.start, data.end, data.counts, self.fitted, self.residuals)

    def __repr__(self) -> str:
        return f"{self.data.counts.sum():,.0f} {self.outcome} in {counted(len(self.fitted), 'count')}"


@dataclass(frozen=True, eq=False)
class Fit(Result):
    parameters: Mapping[str, Interval]
    r0: Interval
    level: float  # of the intervals
    deviance: float
    degrees_of_freedom: int
    log_likelihood: float
    serology: Serology | None  # the samples that were used
    seropositive: tuple[str, ...]  # the compartments that were counted so
    seroprevalence: AgeFunction | None  # as fitted: the share that tests positive
    analysis: Analysis  # at the fitted values
    state: State  # the one of its states that was fitted
    warnings: tuple[str, ...]
    converged: bool
    seropositive_weights: Mapping[str, float] = field(kw_only=True)  # the share of each that tests positive
    sensitivity: float = field(default=1.0, kw_only=True)  # of the serological test
    specificity: float = field(default=1.0, kw_only=True)
    counts: FittedCounts | None = field(default=None, kw_only=True)
    predictions: tuple[Prediction, ...] = field(default=(), kw_only=True)  # those that `fit` was asked for
    _shares: np.ndarray = field(repr=False, kw_only=True)  # fitted, in each sample
    _model: Model = field(repr=False, kw_only=True)
    _region: Region | None = field(default=None, repr=False, kw_only=True)  # None without intervals

    @property
    def model(self) -> Model:
        """The model at the fitted values."""
        return self._model

    @property
    def aic(self) -> float:
        dispersed = self.counts is not None and self.counts.distribution != "poisson"
        return 2 * (len(self.parameters) + dispersed - self.log_likelihood)

    @property
    def serology_residuals(self) -> np.ndarray:
        """Of the deviance: positive where a sample is above the fit."""
        return -deviance_residuals(self.serology, self._shares) if self.serology else np.empty(0)

    def predict(
        self, quantity: str | Callable[[Model], Any], at: Mapping[str, float] | None = None, /, **changes: float
    ) -> Prediction:
        """A quantity with its confidence interval, once some parameters are changed: `predict("cases", coverage=0.8)`.

        `quantity` is an outcome of the model, "period", "mean_age_at_infection", "reproduction_number",
        "critical NAME" for a parameter, or a function that takes a model and returns a number.
        """
        at = {**(at or {}), **changes}
        changed = self.model.with_parameters(at)
        with computation("prediction", self.model.file):
            require_quantity(changed, quantity, at)
            tol = self.analysis.settings["tol"]
            settings = Settings(min(tol, 1e-8) if self.model.period is None else tol, self.analysis.settings["method"])
            predictor = Predictor(quantity, {name: changed.parameters[name] for name in at}, settings)
            value = predictor.value(self.model, best=True)
            lower, upper = predictor.ends(self._region.fresh(), value) if self._region else (math.nan, math.nan)
        name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "function").strip("<>")
        warnings = tuple(warning for warning in predictor.warnings if warning not in self.warnings)
        return Prediction(value, lower, upper, name, predictor.at, warnings, predictor.converged)

    def band(self, ages: Any) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper confidence limits of the fitted seroprevalence, at each age by itself."""
        if self.seroprevalence is None:
            raise ModelError("this fit has no serology, so it has no curve of seroprevalence.", "band")
        if self._region is None:
            raise ModelError("this fit has no intervals. Fit again with intervals=True.", "band")
        if not np.size(fitted := self.seroprevalence(ages)):
            return fitted, fitted
        with computation("confidence band", self.model.file):
            lower, upper = self._region.fresh().band(np.ravel(ages).astype(float))
        return lower.reshape(np.shape(fitted)), upper.reshape(np.shape(fitted))

    def _table(self) -> Table:
        intervals = [*self.parameters.items(), ("R0 of the model", self.r0)]
        intervals += [(own.label, own.interval) for own in self.predictions]
        return by_records({"parameter": name, **vars(interval)} for name, interval in intervals)

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi fit --json` prints."""
        samples = self.serology and members(self.serology, "ages", "lower", "upper", "positive", "tested")
        return document(
            model=self.model.name,
            **members(self, "parameters", "r0", "predictions", "level", "deviance", "degrees_of_freedom"),
            **members(self, "log_likelihood", "aic", "seropositive", "converged", "seropositive_weights", "warnings"),
            state=members(self.state, "kind", "verdict", "mean_age_at_infection"),
            serology=samples and samples | {"fitted": self._shares, "residuals": self.serology_residuals},
            **members(self, "sensitivity", "specificity", "counts"),
        )

    def plot(self, ax: Any = None, *, of: str | None = None) -> Any:
        """The data and the fit, above their residuals. On given axes, or with `of`, it draws one of "serology",
        "counts", "serology residuals" and "count residuals"."""
        return figure(self, ax, of)

    def _summary(self) -> list[Part]:
        rows: list[tuple[str, object]] = list(self.parameters.items())
        if "R0" not in self.parameters or str(self.parameters["R0"]) != str(self.r0):
            rows.append(("R0 of the model" if "R0" in self.parameters else "R0", self.r0))
        weights = self.seropositive_weights.items()
        positive = (name if weight == 1 else f"{100 * weight:g}% of {name}" for name, weight in weights)
        rows += [
            ("deviance", f"{self.deviance:.2f} on {self.degrees_of_freedom} degrees of freedom"),
            ("AIC", f"{self.aic:.2f}"),
        ]
        sources = []
        if data := self.serology:
            rows.append(("seropositive", ", ".join(positive)))
            sources.append(f"{data.tested.sum():,.0f} people in {len(data.ages)} samples")
        if (self.sensitivity, self.specificity) != (1, 1):
            rows.append(("test", f"sensitivity {self.sensitivity:.4g}, specificity {self.specificity:.4g}"))
        if counts := self.counts:
            size = f"k = {counts.dispersion:.3g}" if counts.dispersion < math.inf else "no more spread than Poisson"
            spread = "Poisson" if counts.distribution == "poisson" else f"negative binomial, {size}"
            rows.append(("counts", f"{spread}; among {counts.people:,.0f} people"))
            sources.append(str(counts))
        rows.append((f"{self.state.kind} state", self.state.verdict))
        if age := self.state.mean_age_at_infection:
            rows.append(("mean age at infection", f"{age.value:.{_digits(4)}g}"))
        title = f"{self.model.name}, fitted to {' and '.join(sources)}"
        ends = [end for interval in self.parameters.values() for end in (interval.lower, interval.upper)]
        finding = f"Under this model, the {'data give' if self.counts else 'serology gives'} R0 = {self.r0}"
        finding += f" and a mean age at infection of {about(age)}." if age else "."
        finding += "" if self.converged else " The fit did not converge: see the warnings."
        parts: list[Part] = [finding, Section(title, rows)]
        if self.predictions:
            parts.append(Section("Predictions", [(own.label, own.interval) for own in self.predictions]))
        if not all(map(math.isnan, ends)):
            parts.append(Note("Intervals", f"{100 * self.level:g}%, by profile likelihood."))
        warnings = [*self.warnings, *(f"{own.label}: {text}" for own in self.predictions for text in own.warnings)]
        return parts + warning_notes(warnings)


def region_of(fit: Fit) -> Region | None:
    return fit._region  # noqa: SLF001
