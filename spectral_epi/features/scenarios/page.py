"""One self-contained page with the scenarios, the fit and the assumptions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from spectral_epi.analysis.report.page import figure_html, model_tables, page_head, provenance
from spectral_epi.base.files import PathLike, require_writable, write_atomically
from spectral_epi.base.progress import progress_bar
from spectral_epi.base.summary import Part, summary_of, table_html, text_html
from spectral_epi.features.serology.plot import panels

if TYPE_CHECKING:
    from .result import Scenarios

_CAPTIONS = {
    "serology": "The serology, and the fit.",
    "counts": "The counts, and the fit.",
    "serology residuals": "Residuals of the serology. If the model is right, 19 in 20 lie in the shaded band.",
    "count residuals": "Residuals of the counts. If the model is right, 19 in 20 lie in the shaded band.",
}


def _figures(figures: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(figures)}</div>'


@progress_bar("report")
def write_page(
    result: Scenarios,
    path: PathLike,
    findings: Sequence[str],
    tables: Sequence[Part],
    assumptions: Sequence[tuple[str, str]],
    tol: float,
) -> None:
    model, fit = result.model, result.fit
    require_writable(path, model)
    warnings = [*(fit.warnings if fit else ()), *result.warnings]
    parts = [
        *page_head(model, "scenarios"),
        *(f'<p class="finding">{text_html(finding)}</p>' for finding in findings),
        *(f'<p class="warning"><b>Warning.</b> {text_html(warning)}</p>' for warning in warnings),
        f'<h2>Scenarios</h2><div class="levels">{summary_of(tables)._repr_html_()}</div>',  # noqa: SLF001
        '<p class="note">Each ± is an estimate of the numerical error. The plots are not discounted.</p>',
        _figures(figure_html(partial(result.plot, outcome=name), f"{name}, in time.") for name in model.outcomes),
    ]
    if fit:
        parts.append(f"<h2>Fit</h2>{fit.summary()._repr_html_()}")  # noqa: SLF001
        parts.append(_figures(figure_html(partial(fit.plot, of=name), _CAPTIONS[name]) for name in panels(fit)))
    parts += ["<h2>Assumptions</h2>", table_html(assumptions), *model_tables(model)]
    parts.append(f"<h2>Provenance</h2>{''.join(provenance(model, {'tol': tol}))}</body></html>\n")
    write_atomically(path, "\n".join(filter(None, parts)))
