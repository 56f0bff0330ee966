"""The HTML report.

The page is built as a tree and then serialised, so no text can become markup. Figures are
images in data URLs, where a browser runs no script and fetches nothing.
"""

import base64
import io
import os
import warnings
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from skpercept import __version__, plotting
from skpercept.evaluation._results import Evaluation, MetricResult
from skpercept.evaluation._summary import Table, tables

# isort: split
# After `plotting`, whose import says how to install Matplotlib.
import matplotlib
from matplotlib.figure import Figure

from skpercept.plotting._agreement import height_in

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1, h2 { line-height: 1.2; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; font-size: 1.25rem }
section { border-top: 1px solid #d0d7de; margin-top: 2.5rem }
div { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: left; white-space: nowrap }
th { border-bottom: 2px solid #1b1f24 }
tbody tr:nth-child(even) { background: #f3f5f7 }
img { max-width: 100%; display: block; margin: 1rem 0 }
p { color: #4b535c; font-size: .9rem; margin: .3rem 0; overflow-wrap: anywhere }
div + p { margin-top: .8rem }
footer { margin: 3rem 0 1rem; color: #4b535c; font-size: .8rem }
"""


def render(evaluation: Evaluation, title: str) -> str:
    """The whole page."""
    page = Element("html", lang="en")
    head = SubElement(page, "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    SubElement(head, "title").text = title
    SubElement(head, "style").text = _STYLE
    body = SubElement(page, "body")
    SubElement(body, "h1").text = title

    with warnings.catch_warnings():
        # The browser sets the figures' text, with fonts that Matplotlib may not have.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        for table in tables(evaluation):
            _add_table(body, table, heading="h2")
        figure = _figure(11, 1.3 + 0.3 * len(evaluation.results))
        plotting.CorrelationsDisplay.from_evaluation(evaluation, ax=figure.add_subplot())
        _add_image(body, figure, "Each metric's correlations with the listeners")
        if evaluation.conditions is not None:
            SubElement(body, "h2").text = "The listeners' ratings"
            figure = _figure(7, height_in(len(set(evaluation.conditions))))
            plotting.RatingsDisplay.from_ratings(
                evaluation.target, evaluation.conditions, ax=figure.add_subplot()
            )
            _add_image(body, figure, "The mean rating in each condition")
        for result in evaluation.results.values():
            _add_metric(SubElement(body, "section"), evaluation, result)

    SubElement(body, "footer").text = f"Written by skpercept {__version__}"
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _add_metric(section: Element, evaluation: Evaluation, result: MetricResult) -> None:
    SubElement(section, "h2").text = f"{result.name} ({result.basis})"
    scored = np.flatnonzero(~np.isnan(result.scores))
    conditions = evaluation.conditions and [evaluation.conditions[pair] for pair in scored]
    figure = _figure(11 if conditions else 5.5, height_in(len(set(conditions or ()))))
    plotting.AgreementDisplay.from_predictions(
        evaluation.target[scored],
        result.scores[scored],
        conditions=conditions,
        name=result.name,
        ax=figure.add_subplot(),
    )
    _add_image(section, figure, f"Ratings against the scores of {result.name}")
    _add_table(section, _worst_pairs(evaluation, result.name), heading="h3")


def _worst_pairs(evaluation: Evaluation, name: str) -> Table:
    folder = _common_folder([clip for pair in evaluation.pairs for clip in pair])
    conditions = evaluation.conditions
    rows = [
        [
            *(clip.removeprefix(folder) for clip in evaluation.pairs[miss.pair]),
            *([conditions[miss.pair]] if conditions else []),
            f"{miss.target:#.3g}",
            f"{miss.predicted:#.3g}",
            f"{miss.predicted - miss.target:+#.3g}",
        ]
        for miss in evaluation.worst_pairs(name)
    ]
    return Table(
        "Worst-predicted pairs",
        ["reference", "test", *(["condition"] if conditions else []), "rated", "mapped", "error"],
        rows,
        ["Dissimilarity in rating points. A positive error: the metric is harsher than listeners."],
    )


def _common_folder(names: list[str]) -> str:
    """Left off the file names, since a report is passed on and the author's folders are noise."""
    try:
        folder = os.path.commonpath([Path(name).parent for name in names])
    except ValueError:  # Absolute and relative paths together, or several drives.
        return ""
    return folder + os.sep if folder else ""


def _add_table(parent: Element, table: Table, *, heading: str) -> None:
    SubElement(parent, heading).text = table.title
    element = SubElement(SubElement(parent, "div"), "table")
    header = SubElement(SubElement(element, "thead"), "tr")
    for text in table.header:
        SubElement(header, "th", scope="col").text = text
    body = SubElement(element, "tbody")
    for cells in table.rows:
        row = SubElement(body, "tr")
        for text in cells:
            SubElement(row, "td").text = text
    for text in table.notes:
        SubElement(parent, "p").text = text


def _figure(width_in: float, height_in: float) -> Figure:
    """Not through pyplot, which would open a window and keep the figure."""
    return Figure(figsize=(width_in, height_in), layout="constrained")


def _add_image(parent: Element, figure: Figure, description: str) -> None:
    drawing = io.BytesIO()
    # A fixed salt and no date make the same evaluation give the same bytes.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "skpercept"}):
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None})
    encoded = base64.b64encode(drawing.getvalue()).decode("ascii")
    SubElement(parent, "img", alt=description, src=f"data:image/svg+xml;base64,{encoded}")
