"""The report: one HTML page that needs no other file, script or network."""

import base64
import html
import io
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.files.text import printable
from jaxrb.model.bandit import Bandit, state_labels
from jaxrb.reporting import plots, words
from jaxrb.reporting.notebook import diagnosis_html
from jaxrb.reporting.sheets import escape
from jaxrb.reporting.tables import result_sheet
from jaxrb.simulation.result import Comparison

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 50rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
img { max-width: 100%; } dt { font-weight: 600; } dd { margin: 0 0 .7rem 1rem; }
section { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem; }
th, td { padding: .15rem .7rem; border-bottom: 1px solid #ddd; }
td[style*=right] { white-space: nowrap; }
.advice, .caution { padding: .7rem 1rem; border-left: 4px solid #0072b2; background: #eef6fb; }
.caution { border-color: #d55e00; background: #fdf3ea; }
"""


def _image(draw: Callable[[Axes], Any], description: str) -> str:
    stream = io.BytesIO()
    plots.standalone(draw).savefig(stream, format="png", dpi=150)
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def page(
    bandit: Bandit, analysis: Analysis, comparison: Comparison, cautions: list[str], method: str
) -> str:
    policy, reason = words.recommendation(bandit, analysis, comparison)
    pull = f" A pull is the action “{escape(bandit.actions[1])}”." if bandit.actions else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{html.escape(printable(bandit.name or "jaxrb report"))}</title>
<style>{_STYLE}</style></head><body>
<h1>{escape(words.headline(bandit))}</h1>
<p class="advice"><strong>Recommended policy: {escape(policy)}.</strong> {escape(reason)}</p>
{"".join(f'<p class="caution">{escape(text)}</p>' for text in cautions)}
<section><h2>Diagnosis</h2>
<p>An arm is one machine, patient or job, and N is their number.{pull}
A higher index means that a pull is worth more in that state.</p>
{diagnosis_html(analysis, state_labels(bandit))}</section>
<section><h2>Comparison</h2>
{_image(lambda ax: plots.ratios(comparison, ax), "Each policy against the number of arms")}
{result_sheet(comparison.rows()).as_html()}
{"".join(f"<p>{escape(text)}</p>" for text in words.verdicts(bandit, comparison))}
<p>Reward per arm and step, with 95% intervals. {escape(method)}</p></section>
<section><h2>What the budget is worth</h2>
<p>The most that any policy could earn per arm and step, for each fraction of arms pulled.</p>
{_image(lambda ax: plots.budget_curve(bandit, ax), "The upper bound against the budget")}</section>
</body></html>
"""
