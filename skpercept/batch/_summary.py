"""The Markdown page that ``skpercept batch --summary`` writes."""

from skpercept.batch._gate import CheckedPair, Gate, Totals, count_files
from skpercept.batch._markdown import markdown_name, markdown_table, markdown_text


def batch_summary(gate: Gate, totals: Totals, metric: str) -> str:
    """Return the verdict, its reasons and a table of the worst files. Finish the gate first."""
    reasons = [reason for reason, _ in gate.failures()]
    if totals.n_failed:
        reasons.append(f"{count_files(totals.n_failed)} that could not be scored")
    verdict = "passed" if gate.has_checks else "all pairs were scored"
    paragraphs = [f"### Audio check: {'failed' if reasons else verdict}"]
    if reasons:
        paragraphs.append("\n".join(f"- {markdown_text(reason)}" for reason in reasons))

    n_scored = totals.n_pairs - totals.n_failed
    overview = f"Scored {n_scored} of {totals.n_pairs} pairs with {markdown_name(metric)}."
    if means := gate.means():
        overview += (
            f" For the pairs that are also in the baseline, the mean distance was {means[0]:.4g} "
            f"and is now {means[1]:.4g}."
        )
    elif totals.mean_distance is not None:
        overview += f" The mean distance is {totals.mean_distance:.4g}."
    paragraphs.append(f"{overview} A lower distance is closer to the reference.")

    rows = [_cells(pair) for pair in gate.worst_pairs]
    # A column that is empty in every row is left out, such as "Old" if there is no baseline.
    header = [title for title in rows[0] if any(row[title] for row in rows)]
    paragraphs.append(markdown_table(header, [[row[title] for title in header] for row in rows]))
    for statement, files in gate.notes.items():
        paragraphs.append(f"Note: {markdown_text(statement)} ({count_files(len(set(files)))}).")
    return "\n\n".join(paragraphs) + "\n"


def _cells(pair: CheckedPair) -> dict[str, str]:
    new = pair.new.distance
    old = None if pair.old is None else pair.old.distance
    return {
        "Worst files": pair.new.test or pair.new.reference or "(no name)",
        "Old distance": "" if old is None else f"{old:.4g}",
        "Distance": "" if new is None else f"{new:.4g}",
        "Change": f"{new / old - 1:+z.1%}" if old and new is not None else "",
        "Cause": pair.new.cause or "",
        "Findings": ", ".join(pair.new.finding_kinds),
        "Failed checks": ", ".join(pair.failed_checks),
    }
