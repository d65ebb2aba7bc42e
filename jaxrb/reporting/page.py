"""Write the report: one HTML page, advice first, that needs no other file, script or network."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from matplotlib.axes import Axes

from jaxrb.analysis.diagnosis import AnyAnalysis
from jaxrb.analysis.phases import PhasedAnalysis
from jaxrb.files.cells.text import printable
from jaxrb.model.base import Model, spec_of
from jaxrb.model.evidence import (
    effect_in_words,
    in_the_logs_words,
    lacks_evidence,
    mean_rewards_in_words,
)
from jaxrb.model.features import features
from jaxrb.reporting import curves, phases, plots, words
from jaxrb.reporting.advice import Benchmark, Rule
from jaxrb.reporting.drawing import standalone
from jaxrb.reporting.fairness import Fairness, has_floors
from jaxrb.reporting.findings import result_by_type
from jaxrb.reporting.fitted import BIAS, ranges_in_words
from jaxrb.reporting.formatting import RewardTerms, escape, number
from jaxrb.reporting.groups import Shares
from jaxrb.reporting.notebook import diagnosis_html
from jaxrb.reporting.tables import caption, result_table
from jaxrb.results.comparison import Comparison
from jaxrb.results.result import Result

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 50rem;
       margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin-bottom: 0; } h2 { font-size: 1.25rem; margin: 1.8rem 0 .5rem; }
h3 { font-size: 1.05rem; margin: 1.5rem 0 .4rem; }
img { max-width: 100%; } dt { font-weight: 600; } dd { margin: 0 0 .7rem 1rem; }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: .8rem 0; overflow-wrap: normal;
        font-variant-numeric: tabular-nums; font-size: .9rem; }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #ddd; }
td[style*=right] { white-space: nowrap; }
@media (max-width: 30rem) { th, td { padding: .15rem .25rem; font-size: .8rem; } }
pre { white-space: pre-wrap; background: #f3f3f3; padding: .7rem 1rem; user-select: all; overflow-x: auto; }
pre span { white-space: pre; }
.quiet { color: #555; font-size: .9rem; margin-top: .3rem; }
.advice, .caution { padding: .1rem 1rem; border-left: 4px solid #0072b2; background: #eef6fb; }
.caution { padding: .7rem 1rem; border-color: #d55e00; background: #fdf3ea; }
figure { margin: 1rem 0; }
.rung { display: flex; justify-content: space-between; gap: 1rem; margin-top: .5rem; }
.rung span:last-child { white-space: nowrap; }
.track { position: relative; height: 1rem; background: #f3f3f3; }
.track div { position: absolute; height: 100%; background: #999; min-width: 2px; print-color-adjust: exact; }
.own { font-weight: 600; } .own + .track div { background: #0072b2; }
"""


class Advice(NamedTuple):
    """What the page recommends, what that is worth, and the command that gives today's list."""

    rule: Rule
    benchmarks: list[Benchmark]
    what_it_is_worth: list[str]
    command: str
    floors: Fairness | None  # What the floors and the aim of fairness cost, if the model has any.
    by_phases: str | None  # What it would cost to ignore the phases, if the model has any.
    rules: list[str]  # What each of the model's rules costs.
    shares: list[Shares]  # Who gets what, by each feature or group.


def _paragraphs(texts: Iterable[str], kind: str = "") -> str:
    return "".join(
        f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"
        for text in texts
    )


def _image(draw: Callable[[Axes], object], description: str) -> str:
    stream = io.BytesIO()
    standalone(draw, narrow=True).savefig(stream, format="png", dpi=160)
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{description}" width="560" src="data:image/png;base64,{data}">'


def _bars(benchmarks: list[Benchmark], measure: str) -> str:
    """Draw bars from zero in HTML, which can be read at any width, unlike an image."""
    terms = RewardTerms.of(benchmarks[-1].estimate.value)
    values = [terms.sign * benchmark.estimate.value for benchmark in benchmarks]
    low = min(0, *values)
    span = (max(0, *values) - min(0, *values)) or 1

    def bar(benchmark: Benchmark, value: float) -> str:
        kind = "rung own" if benchmark.is_recommended else "rung"
        left = (min(value, 0) - low) / span
        width = abs(value) / span
        caption = f"<span>{escape(benchmark.label)}</span><span>{number(value)}</span>"
        label = f'<div class="{kind}">{caption}</div>'
        return (
            f'{label}<div class="track"><div style="left:{left:.2%};width:{width:.2%}"></div></div>'
        )

    bars = map(bar, benchmarks, values)
    better = "Longer is better." if terms.sign > 0 else "Shorter is better."
    return (
        f'<figure>{"".join(bars)}<figcaption class="quiet">{terms.noun.capitalize()} {measure}. '
        f"{better}</figcaption></figure>"
    )


def _unbroken(command: str) -> str:
    """Let a command wrap only before a flag, since a browser would also break at its hyphens."""
    parts = re.split(" (?=--)", printable(command))
    return " ".join(f"<span>{html.escape(part)}</span>" for part in parts)


def _evidence(model: Model) -> str:
    """Say first of all what a fitted model's history shows."""
    if (text := effect_in_words(model)) is None:
        return ""
    section = f"<h2>Do the pulls help?</h2>{_paragraphs([text], 'caution' if lacks_evidence(model) else '')}"
    if (means := model._notes.mean_rewards) is None:
        return section
    test = _paragraphs([mean_rewards_in_words(model) or ""], "" if means.agree else "caution")
    return f"{section}<h2>Does the model give back its log?</h2>{test}"


def _columns_of_today(model: Model) -> str:
    notes = model._notes
    columns = [
        "id",
        *(
            [notes.group_column or "type"]
            if "fleet" in features(spec_of(model)) and not notes.regression
            else []
        ),
    ]
    columns += [column.title for column in notes.state_columns] or [
        "last known state" if notes.beliefs else "state"
    ]
    columns += ["its date"] if notes.beliefs else []
    return f"{', '.join(columns[:-1])} and {columns[-1]}"


def _what_to_do(
    advice: Advice, model: Model, measure: str, recommendation: str, cautions: list[str]
) -> str:
    def said(*texts: str, kind: str = "") -> str:
        return _paragraphs((in_the_logs_words(model, text) for text in texts if text), kind)

    rule = advice.rule
    tag = "ol" if advice.rule.ordered else "ul"
    items = "".join(f"<li>{escape(item)}</li>" for item in rule.items)
    lead = (
        "If the model were right, this would be the rule. " if lacks_evidence(model) else ""
    ) + rule.lead
    promise = (
        "These figures are the model's own, and the history does not bear them out."
        if lacks_evidence(model)
        else ""
    )
    today = (
        f"Put each arm's {_columns_of_today(model)} in today.csv, or a workbook, and run this "
        "once a step. It "
        "writes a row for each arm, with the reason. Add --dry-run to look without counting the step."
    )
    if model.rules:
        today += (
            " The memory keeps each arm's past pulls. A column 'last pull' can add earlier ones."
        )
    if (schedule := spec_of(model).schedule) is not None:
        today += (
            " Give today's phase each time."
            if schedule.is_signal
            else " It follows the order of the phases from the first step, unless you give --phase."
        )
    return f"""<h2>What to do</h2>
<div class="advice">{said(lead)}<{tag}>{items}</{tag}>
{said(rule.closing)}</div>
{said(recommendation, kind="quiet")}{said(*cautions, kind="caution")}
<h2>What it is worth</h2>
{said(promise, kind="caution")}{_bars(advice.benchmarks, in_the_logs_words(model, measure))}
{said(*advice.what_it_is_worth, *ranges_in_words(model))}
{said(f"These figures are only as good as the model. {BIAS}", kind="quiet")}
<h2>Today's list</h2>
{said(today)}
<pre>{_unbroken(advice.command)}</pre>"""


def _phases(model: Model, analysis: PhasedAnalysis, cost: str) -> str:
    sequence, cost, caption = (
        in_the_logs_words(model, text)
        for text in (
            phases.sequence_in_words(model),
            cost,
            "The share of each state's arms that gets an action, with very many arms. A dash means that no "
            "arm is in that state then.",
        )
    )
    return (
        f"<h2>How the rule changes from phase to phase</h2>{_paragraphs([sequence])}"
        f"{phases.rule_table(model, analysis).as_html()}{_paragraphs([caption], 'quiet')}"
        f"<h2>What ignoring the phases would cost</h2>{_paragraphs([cost])}"
    )


def _who_gets_what(model: Model, result: Result, shares: list[Shares]) -> str:
    if (by_type := result_by_type(result)) is None:
        return ""
    uneven = [in_the_logs_words(model, x.text) for x in shares if x.text]
    if uneven and not model.fairness:
        uneven.append(
            "--floors promises groups a share of it, and --fairness evens out their rewards."
        )
    # The types' own table says more than a grouping that is no coarser.
    tables = [
        x.table
        for x in shares
        if len(x.table.rows) < model.num_types or len(by_type.rows) < model.num_types
    ]
    caption = in_the_logs_words(model, f"The figures are {result.measure}.")
    return (
        f"<h2>Who gets what</h2>{_paragraphs(uneven)}{''.join(x.as_html() for x in [*tables, by_type])}"
        f"{_paragraphs([caption], 'quiet')}"
    )


def page(
    model: Model,
    analysis: AnyAnalysis,
    comparison: Comparison,
    advice: Advice | None,
    cautions: list[str],
    method: str,
) -> str:
    spec = spec_of(model)
    policy, reason = words.recommendation(model, analysis, comparison)
    recommendation = f"Recommended policy: {policy}. {reason}"
    first = next(iter(comparison.values()))
    if advice is None:
        opening = f"<h2>What to do</h2>{_paragraphs([recommendation, *cautions], 'caution')}"
    else:
        opening = _what_to_do(advice, model, first.measure, recommendation, cautions)
    who = _who_gets_what(model, comparison[policy], advice.shares) if advice else ""
    if advice and advice.by_phases and isinstance(analysis, PhasedAnalysis):
        who = _phases(model, analysis, advice.by_phases) + who
    if advice and advice.rules:
        said = (in_the_logs_words(model, text) for text in advice.rules)
        who = f"<h2>What the rules cost</h2>{_paragraphs(said)}{who}"
    if advice and advice.floors:
        heading, text, table = advice.floors
        who += f"<h2>{heading}</h2>{_paragraphs([in_the_logs_words(model, text)])}{table.as_html()}"
    if advice and has_floors(spec):
        who += _image(lambda ax: plots.floor_curve(model, ax), "The bound against the floors")
    curve = ""
    if set(features(spec)) <= {"rates", "sparse"}:
        curve = (
            "<h3>What the budget is worth</h3><p>The bound, for each fraction of arms pulled.</p>"
        )
        curve += _image(lambda ax: plots.budget_curve(model, ax), "The bound against the budget")
    arm = "machine, patient or job" if model._notes.arm_noun == "arm" else model._notes.arm_noun
    title, _, description = words.headline(model).rpartition(": ")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{html.escape(printable(model.name or "jaxrb report"))}</title>
<style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{_paragraphs([f"{description}. An arm is one {arm}."], "quiet")}
{_evidence(model)}{opening}{who}
<h2>Theory</h2>
<h3>The policies compared</h3>
{_image(lambda ax: curves.ratios(comparison, ax), "Each policy against the bound")}
{result_table(comparison.rows()).as_html()}
{_paragraphs([*words.verdicts(model, comparison), f"{caption(first)} {method}"])}
<h3>Diagnosis</h3>
<p>N is the number of arms, and a pull is an action that uses the budget.
A higher index means that a pull is worth more in that state.</p>
{diagnosis_html(model, analysis)}{curve}
</body></html>
"""
