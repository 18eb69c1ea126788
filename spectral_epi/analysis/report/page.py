"""One self-contained page about an analysis. It has no script and fetches nothing, and all text in it is escaped."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ...base.errors import ModelError
from ...base.estimate import SUMMARY_DIGITS, digits_limited
from ...base.files import PathLike, require_writable, write_atomically
from ...base.progress import progress_bar
from ...base.summary import Section, table_html, text_html
from ...base.version import __version__
from ...model.inline import inlined
from ...model.model import Model, in_years, varies_in_time
from .. import age_plots
from ..checks.check import check
from ..finding import analysis_finding, is_periodic
from ..kernel_plot import kernel
from ..levels import plot as levels_plot
from ..levels.summary import number_finding, number_tables, state_levels
from ..spectrum_plot import multipliers, spectrum
from ..summary import analysis_rows, state_name, state_section
from ..time_plot import time_series

if TYPE_CHECKING:
    from ..periodic.result import PeriodicState
    from ..result import Analysis, State

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 68rem; margin: 0 auto;
       padding: 1rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin-bottom: 0 }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 2px solid #0072B2 }
table { border-collapse: collapse; margin: 1rem 0; width: 100%; table-layout: fixed;
        font-variant-numeric: tabular-nums }
caption { padding: .3rem 0 }
th, td { padding: .2rem .8rem .2rem 0; border-top: 1px solid #e2e2e2; vertical-align: top }
th { font-weight: 400; color: #555; width: 34%; white-space: pre-wrap }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1.2rem }
.levels { overflow-x: auto }
.levels table { table-layout: auto; overflow-wrap: normal }
.levels th { width: auto }
.finding { font-size: 1.15rem }
figure { margin: 0; break-inside: avoid }
img { width: 100%; height: auto }
figcaption, .note { color: #555; font-size: .9rem }
@media (max-width: 40rem) { body { font-size: 14px } }
.warning { background: #fdf3e3; border-left: 4px solid #D55E00; padding: .5rem .8rem }
"""


def figure_html(draw: Callable[..., Any], caption: str) -> str:
    """Drawn without pyplot and in the default style, so that a user's own figures and settings play no part."""
    from matplotlib import style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "report"}]), warnings.catch_warnings():
        # The browser sets the text, so a missing glyph is harmless; and a very long name only crowds a legend.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout")
        figure = Figure(figsize=(5.4, 3.7), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    text = text_html(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _modes(state: State, model: Model) -> Iterator[str]:
    """The epidemic cycle, and the dominant mode if it grows: one that decays is often confined to the very old."""
    cycle, dominant = state.spectrum.cycle, state.spectrum.dominant
    if cycle:
        infected = [density for name, density in state.density.items() if name in model.infected]
        last = age_plots.age_quantile(infected or state.density.values(), 0.99)
        draw = partial(age_plots.eigenfunction, cycle, amplitude=True, max_age=last)
        yield figure_html(draw, "Eigenfunction of the epidemic cycle, over the ages of 99% of the infected.")
    if dominant and dominant.value.real > dominant.error and not (cycle and cycle.value == dominant.value):
        draw = partial(age_plots.eigenfunction, dominant, amplitude=bool(dominant.value.imag))
        yield figure_html(draw, "Eigenfunction of the mode that grows fastest.")


def _steady_figures(state: State, model: Model) -> Iterator[str]:
    yield figure_html(partial(spectrum, state), "Spectrum. The shaded region holds no eigenvalue but those marked.")
    if state.kind == "extinct":
        return
    varied = state.kind != "disease-free" or sum(map(bool, state.prevalence.values())) > 1
    if varied and any(density.integral() for density in state.density.values()):
        caption = "Age profiles." if state.ages else "People by the time since they entered their compartment."
        yield figure_html(partial(age_plots.profiles, state), caption)
    if state.kind != "disease-free" and state.ages:
        yield figure_html(partial(age_plots.force, state), "Force of infection.")
        if state.kind == "endemic":
            yield from _modes(state, model)


def _periodic_figures(state: PeriodicState, model: Model) -> Iterator[str]:
    well = [name for name in model.compartments if name not in model.infected]
    if state.kind == "endemic":
        yield figure_html(partial(time_series, state), "The infected, through one period.")
    if moving := [name for name in well if state.greatest[name] - state.least[name] > 1e-9][:1]:
        yield figure_html(partial(time_series, state, compartments=moving), f"{moving[0]}, through one period.")
    if state.multipliers:
        yield figure_html(partial(multipliers, state), "Floquet multipliers, over the state's own period.")
    if state.profile and (state.kind == "endemic" or sum(share > 1e-12 for share in state.prevalence.values()) > 1):
        yield figure_html(partial(age_plots.profiles, state), "Age profiles, as means over time.")
    if state.force and state.kind == "endemic":
        yield figure_html(partial(age_plots.force, state), "Force of infection, as a mean over time.")


def _level_figures(state: State | PeriodicState, model: Model) -> Iterator[str]:
    if state.kind in ("disease-free", "extinct") or not state.levels:
        return
    yield figure_html(partial(levels_plot.levels, state), "The infected, by level.")
    for stratum in model.strata:
        if is_periodic(state):
            yield figure_html(
                partial(time_series, state, by=stratum), f"The infected by {stratum}, through one period."
            )
        if state.ages and state.profile:
            yield figure_html(partial(age_plots.profiles, state, by=stratum), f"The infected, by age and {stratum}.")


def _level_tables(sections: list[Section]) -> str:
    return "".join(f'<div class="levels">{table_html(own.rows, own.title, headings=True)}</div>' for own in sections)


def _state(analysis: Analysis, state: State | PeriodicState) -> str:
    section, model = state_section(analysis, state), analysis.model
    figures = _periodic_figures(state, model) if is_periodic(state) else _steady_figures(state, model)
    tables = table_html(section.rows) + _level_tables(
        state_levels(state.levels, state.infected_compartments, whole=True)
    )
    drawn = "".join([*figures, *_level_figures(state, model)])
    return f'<h2>{text_html(section.title)}</h2>{tables}<div class="figures">{drawn}</div>'


def _brief(value: Any) -> str:
    if isinstance(value, list):
        if value and isinstance(value[0], list) and len(value) > 4:
            return f"a {len(value)} × {len(value)} matrix"
        if len(value) > 12 and not isinstance(value[0], str):
            return f"[{', '.join(map(_brief, value[:3]))}, …, {_brief(value[-1])}] ({len(value)} in all)"
        return f"[{', '.join(map(_brief, value))}]"
    if isinstance(value, dict):
        if list(value) == ["python"]:
            return f"the Python function {value['python']}"
        return "; ".join(f"{key} = {_brief(item)}" for key, item in value.items() if (key, item) != ("scale", 1))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def model_tables(model: Model) -> Iterator[str]:
    document = inlined(model)
    lists = ("compartments", "pools", "infected", "controls", "period")
    yield table_html([(key, _brief(document[key])) for key in lists if document.get(key)])
    tables = {key: document[key] for key in ("parameters", "functions", "flows", "population", "births", "vital")}
    tables |= {key: document.get(key, {}) for key in ("totals", "pulses", "campaigns", "outcomes")}
    tables |= {f"stratum {name}": stratum for name, stratum in document.get("strata", {}).items()}
    for name, force in document["forces"].items():
        contacts = force.pop("contacts", {})
        settings = {f"setting {key}": own for key, own in contacts.pop("settings", {}).items()}
        tables[f"force {name}"] = force | {f"contacts: {key}": item for key, item in (contacts | settings).items()}
    for title, table in tables.items():
        yield table_html([(key, _brief(item)) for key, item in table.items()], title[0].upper() + title[1:])


def _inputs(analysis: Analysis) -> str:
    when = " at t = 0" if varies_in_time(analysis.model) else ""
    try:
        rows = check(analysis.model).rows()
        figures = [
            figure_html(partial(kernel, analysis, force=name), f"Kernel of {name}{when}, with its scale.")
            for name in analysis.model.forces
            if analysis.model.population.ages
        ]
    except ModelError as error:  # a loaded model lacks its Python functions
        return f'<p class="note">The kernels and what the inputs imply cannot be shown. {text_html(error)}</p>'
    return f'{table_html(rows, "What the inputs imply")}<div class="figures">{"".join(figures)}</div>'


def provenance(model: Model, settings: Mapping[str, Any]) -> Iterator[str]:
    yield table_html([(key, value) for key, value in settings.items() if value is not None], "Settings")
    versions = [("spectral-epi", __version__), ("Python", platform.python_version())]
    versions += [(name, version(name.lower())) for name in ("NumPy", "SciPy", "Matplotlib")]
    yield table_html(versions, "Versions that wrote this page")
    checksums = list(model.checksums.items()) or [("none", "the model was built in Python")]
    yield table_html(checksums, "Input files (SHA-256)")


def page_head(model: Model, subject: str) -> list[str]:
    name = text_html(model.name)
    return [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{name}: {subject}</title><style>{_STYLE}</style></head><body><h1>{name}</h1>",
    ]


@progress_bar("report")
@digits_limited(SUMMARY_DIGITS)
def write_report(analysis: Analysis, path: PathLike) -> None:
    """Write the model, results, figures, warnings, versions and the checksums of the inputs as one HTML file."""
    require_writable(path, analysis.model)
    summary = analysis_rows(analysis) + [(state_name(state), state.verdict) for state in analysis.states]
    if analysis.model.infected and not analysis.endemic:
        summary.append(("endemic state", "none was found"))
    summary.append(("accuracy asked for", "reached" if analysis.converged else "not reached"))
    sought = "endemic states" if analysis.model.infected else "states"
    parts = [
        *page_head(analysis.model, "stability analysis"),
        f'<p class="finding">{text_html(analysis_finding(analysis))}</p>',
        '<p class="note">Stability analysis in continuous age. Each ± is an estimate of the numerical error, not of '
        "uncertainty in the data, and is left out where it is less than the rounding. "
        f"Ages, times and rates are in {'years' if in_years(analysis.model) else 'the unit of the model'}.</p>",
        *(f'<p class="warning"><b>Warning.</b> {text_html(warning)}</p>' for warning in analysis.warnings),
        f'<h2>Summary</h2>{table_html(summary)}<p class="note">Search for {sought}: {text_html(analysis.search)}</p>',
        *(f"<p>{text_html(finding)}</p>" for finding in number_finding(analysis)),
        _level_tables(number_tables(analysis, whole=True)),
        *(_state(analysis, state) for state in analysis.states),
        "<h2>Model</h2>",
        *model_tables(analysis.model),
        _inputs(analysis),
        f"<h2>Provenance</h2>{''.join(provenance(analysis.model, analysis.settings))}</body></html>\n",
    ]
    write_atomically(path, "\n".join(filter(None, parts)))
