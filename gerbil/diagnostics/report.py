"""The one-file HTML report. Its plots are of groups, never of single rows."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

from gerbil.compute.atomic import check_target, replacing
from gerbil.diagnostics import concerns
from gerbil.diagnostics.audit import Audit, by_kind
from gerbil.diagnostics.constraints import tallies
from gerbil.diagnostics.methods import methods
from gerbil.diagnostics.missingness import masks
from gerbil.diagnostics.plots import overview
from gerbil.diagnostics.plots.columns import distribution, pair
from gerbil.diagnostics.review import Review
from gerbil.errors import optional
from gerbil.plan import Role

_FIRST_FINDINGS, _MOST_PLOTTED, _MOST_TRACES = 10, 18, 4  # so that a wide table's page is short
# One audit's statistics share their errors, so proper imputations often cover only 92% of them.
_SHORT_COVERAGE, _POOR_COVERAGE, _LARGE_ERROR = 0.9, 0.8, 0.5


def write_report(
    review: Review, path: str | os.PathLike[str], audit: Callable[[], Audit] | None
) -> None:
    check_target(path)
    record = review.view.record
    jinja2, view = optional("jinja2", "plot"), review.view
    plan, found = view.plan, concerns.findings(view, review.agreement)
    columns = concerns.ranked(view, found)
    plotted = [v for v in columns if v.role == Role.IMPUTED][:_MOST_PLOTTED]
    pairs = [(f.other, f.variable) for f in found if f.other and f.variable in plotted]
    paragraph, references = methods(view)
    missing = masks(plan)[0]
    rows = f"rows, sampled from {view.sampled_from:,}" if view.sampled_from else "rows"
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = (resources.files("gerbil.diagnostics") / "report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        facts={
            rows: f"{plan.n:,}",
            "columns": f"{len(plan.variables):,}",
            "of cells missing": f"{missing.mean():.1%}",
            "of rows complete": f"{1 - missing.any(axis=1).mean():.0%}",
            "imputations": view.cells.m,
        },
        findings=_grouped(found),
        first_findings=_FIRST_FINDINGS,
        flagged=sum(map(bool, columns.values())),
        imputed=len(plan.imputed),
        plan=list(record.table.astype(object).fillna({"order": ""}).iterrows()),
        constraints=tallies(view),
        audit=audit and _audit_section(audit()),
        overview=_overview(review),
        distributions=[
            _image(f"{v.name}: observed and imputed values", distribution, view, v.name)
            for v in plotted
        ],
        pairs=[
            _image(f"{y.name} across {x.name}", pair, view, x.name, y.name, points=False)
            for x, y in pairs
        ],
        traces=[
            _image(f"Trace of {v.name}", overview.trace, view, v.name)
            for v in view.slowest()[:_MOST_TRACES]
        ],
        paragraph=paragraph,
        references=references,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


def _grouped(found: list[concerns.Finding]) -> list[tuple[list[str], str, str]]:
    """A finding that many columns share is stated once."""
    names: dict[tuple[str, str], list[str]] = {}
    for finding in found:
        names.setdefault((finding.problem, finding.remedy), []).append(str(finding.variable.name))
    return [(columns, *texts) for texts, columns in names.items()]


def _audit_section(audit: Audit) -> dict[str, Any]:
    kinds, columns = by_kind(audit.compared), audit.by_column()
    poor = columns[(columns["covered"] < _POOR_COVERAGE) & (columns["error"] > _LARGE_ERROR)]
    return {
        "columns": len(audit.hidden),
        "cells": sum(map(len, audit.hidden.values())),
        "kinds": list(kinds.fillna({"shrinkage": 0}).itertuples()),
        "covered": audit.compared["covered"].mean(),
        "short": audit.compared["covered"].mean() < _SHORT_COVERAGE,
        "poor": [(audit.plan.variables[row.Index].name, row.covered) for row in poor.itertuples()],
    }


def _overview(review: Review) -> list[dict[str, str]]:
    height = 1.6 + 0.19 * min(len(review.view.plan.variables), 24)
    title = "Map of missing cells"
    images = [_image(title, overview.missingness, review.view.plan, height=max(height, 3))]
    if review.view.imputed:
        images.append(_image("Correlations compared", overview.correlations, review, height=4.2))
    return images


def _image(
    text: str, draw: Callable[..., Any], *arguments: Any, height: float = 3.3, **options: Any
) -> dict[str, str]:
    import matplotlib.style
    from matplotlib.figure import Figure

    # Text stays text, so the browser's fonts cover the scripts that matplotlib's lack.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "gerbil"}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, buffer = Figure((4.6, height), layout="constrained"), io.BytesIO()
        draw(*arguments, ax=figure.subplots(), **options)
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return {"text": text, "data": base64.b64encode(buffer.getvalue()).decode()}
