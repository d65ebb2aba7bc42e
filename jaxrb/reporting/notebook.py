"""Results as HTML, for Jupyter."""

import itertools

import numpy as np

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.analysis.exact import ExactOptimum
from jaxrb.reporting import tables, words
from jaxrb.reporting.sheets import escape
from jaxrb.simulation.tabular import Tabular

MAX_ROWS = 100


def diagnosis_html(found: Analysis, labels: tuple[str, ...]) -> str:
    findings = words.findings(found, labels)
    items = (f"<dt>{escape(head)}</dt><dd>{escape(text)}</dd>" for head, text in findings)
    return f"<dl>{''.join(items)}</dl>{tables.state_sheet(labels, found).as_html()}"


def as_html(result: object) -> str | None:
    """None for a batch that has no table."""
    if isinstance(result, Tabular):
        rows = result.iterate_rows()
        page = tables.result_sheet(itertools.islice(rows, MAX_ROWS)).as_html()
        return page + f"<p>The first {MAX_ROWS} rows; see to_frame().</p>" * any(rows)
    if isinstance(result, Analysis) and not np.ndim(result.status):
        return diagnosis_html(result, tuple(map(str, range(len(result.stationary)))))
    if isinstance(result, ExactOptimum) and not np.ndim(result.upper_bound):
        return tables.exact_sheet(result).as_html()
    return None
