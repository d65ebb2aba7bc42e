"""Show results as HTML in Jupyter."""

import itertools

import numpy as np

from jaxrb.analysis.diagnosis import Analysis, AnyAnalysis
from jaxrb.analysis.exact import ExactOptimum
from jaxrb.analysis.slopes import Sensitivity
from jaxrb.files.results.rows import Tabular
from jaxrb.fitting.posterior import Fit
from jaxrb.model.base import Model
from jaxrb.reporting import findings, fitted, regret, tables, words
from jaxrb.reporting.formatting import TextTable, escape
from jaxrb.reporting.slopes import slope_caption, slope_table
from jaxrb.reporting.words import Finding
from jaxrb.results.regret import Regret, RegretCurve
from jaxrb.results.result import Result

MAX_ROWS = 100


def _html(paragraphs: list[Finding], diagnosis_tables: list[TextTable]) -> str:
    items = (f"<dt>{escape(head)}</dt><dd>{escape(text)}</dd>" for head, text in paragraphs)
    return f"<dl>{''.join(items)}</dl>{''.join(table.as_html() for table in diagnosis_tables)}"


def diagnosis_html(model: Model, found: AnyAnalysis) -> str:
    return _html(findings.findings(model, found), findings.diagnosis_tables(model, found))


def as_html(result: object) -> str | None:
    """Return a result as HTML, or None if it has no table."""
    if isinstance(result, Regret | RegretCurve):
        return f"{regret.regret_table(result).as_html()}<p>{regret.caption(regret.listed(result)[0])}</p>"
    if isinstance(result, Sensitivity):
        return f"{slope_table(result).as_html()}<p>{escape(slope_caption(result))}</p>"
    if isinstance(result, Tabular):
        rows = result.iterate_rows()
        page = tables.result_table(itertools.islice(rows, MAX_ROWS)).as_html()
        by_type = findings.result_by_type(result) if isinstance(result, Result) else None
        return (
            page
            + (f"<p>The first {MAX_ROWS} rows; see to_frame().</p>" if any(rows) else "")
            + (by_type.as_html() if by_type else "")
        )
    if isinstance(result, Analysis) and not np.ndim(result.status):
        labels = tuple(map(str, range(len(result.stationary))))
        return _html(words.findings(result, labels), [tables.state_table(labels, result)])
    if isinstance(result, ExactOptimum) and not np.ndim(result.upper_bound):
        return tables.exact_table(result).as_html()
    if isinstance(result, Fit):
        notes = "".join(
            f"<p>{escape(text)}</p>" for text in (fitted.summary(result), *fitted.thin_rows(result))
        )
        evidence = "".join(f"<p>{escape(text)}</p>" for text in fitted.evidence(result))
        return evidence + fitted.count_table(result).as_html() + notes
    return None
