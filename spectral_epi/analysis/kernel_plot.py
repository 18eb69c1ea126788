"""A force's kernel as an image."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import ModelError, suggest
from ..base.style import axes, heat_map, label, with_unit
from ..equations.discretization import Settings
from ..equations.schedule import bind_in_time, problem_at
from ..model.model import Model, in_years, require_ages, require_model
from ..model.rates import is_number
from ..periodic.reproduction import scales_in_time
from .levels.sums import places_among

if TYPE_CHECKING:
    from .result import Analysis


def kernel(
    source: Analysis | Model,
    ax: Any = None,
    *,
    force: str | None = None,
    log: bool | None = None,
    time: float = 0.0,
    level: Any = None,
) -> Any:
    """A force's kernel times its scale, as given or as calibrated. The default is the first force.

    Colours are logarithmic if `log`, and by default if a few high values would hide the rest. A kernel that
    varies is shown at `time`. One that differs by level is that of the first people in `level`, a name or a list.
    """
    model: Any = getattr(source, "model", source)
    require_model(model)
    if not is_number(time) or time < 0:
        raise ModelError("give a time of 0 or more.", "time")
    require_ages(model, "a plot of a kernel", "Its kernel is one number; `analyze` gives any calibrated scale.")
    names = list(model.forces)
    if force is not None and force not in names:
        raise ModelError(f"there is no force {force!r}. {suggest(force, names)}", "force")
    timed = bind_in_time(model, span=(time, time + 1.0))
    problem, number = problem_at(timed, time), names.index(force or names[0])
    own, host = problem.forces[number], problem.host
    copy = int(own.copy_of[places_among(problem, level).argmax()])
    alike = all(np.array_equal(other.mixing, own.kernel.mixing) for other in own.kernels)
    scales = getattr(source, "scales", None)
    scale = scales[own.name].value if scales else scales_in_time(timed, Settings(1e-6))[number]
    last = min(host.end, 7 * host.mean_age)
    if host.unbounded:
        ages = np.linspace(0, last, 1000)
        last = ages[np.searchsorted(np.cumsum(host.profile(ages)) / host.profile(ages).sum(), 0.999)]
    edges = np.union1d(np.linspace(0, last, 201), own.kernel.edges[own.kernel.edges < last])
    middles = (edges[1:] + edges[:-1]) / 2
    values = scale * own.kernels[copy](middles, middles)
    log = 0 < 30 * float(np.median(values)) < float(values.max()) if log is None else log
    unit = ("per infective " if own.density else "") + ("per year" if in_years(model) else "per unit of time")
    ax = axes(ax)
    heat_map(ax, edges, edges, values, log, f"kernel of {label(own.name if alike else own.labels[copy])} ({unit})")
    ax.set(xlabel=with_unit("age of the infective", in_years(model)), aspect="equal")
    ax.set_ylabel(with_unit("age of the susceptible", in_years(model)))
    return ax
