"""A benchmark's report: one HTML file with its pictures inside, and no script."""

import base64
import io
import json
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from omnigym.arrays import Floats
from omnigym.files import write_text
from omnigym.plots.gaps import Style, curves_figure, gaps_figure, styles
from omnigym.plots.heat_maps import policy_key, policy_pixels, regret_pixels, shading_note
from omnigym.studies.benchmark import tables
from omnigym.studies.benchmark.folder import OUTPUTS
from omnigym.studies.benchmark.results import Cell, Run, scenario_order

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>omnigym benchmark</title>
<style>
{css}</style>
</head>
<body>
<h1>omnigym benchmark</h1>
{body}
</body>
</html>
"""
_TERMS = (
    "The gap is the share of the optimal expected profit that a policy loses. Skill is 0 for the "
    "better of accept and reject, and 1 for the optimum. Both are medians over seeds, and exact "
    "unless marked. Seconds are the processor time of training."
)
_READING = (
    "In every map, time runs from left to right and stock rises from the bottom. A policy map "
    "shows the answer to a request while all locations run down in proportion; its height is the "
    "units that could serve the request. A regret map shows where expected profit is lost, by one "
    "location's stock: darker is more, on a square-root scale of each policy's own. Of several "
    "seeds, the maps show the median one. A learning curve is dashed at the best baseline's gap. "
    "On a large scenario, its points before the last come from short simulations."
)


def _paragraph(text: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{escape(text)}</p>\n' if text else ""


def _image(picture: Image.Image, description: str, attributes: str = "") -> str:
    content = io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(content, "png")
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" {attributes} src="{source}">'


def _chart(figure: Figure, description: str) -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():  # the tables beside it spell every name out
        warnings.filterwarnings("ignore", "Glyph .* missing from|constrained_layout not applied")
        figure.savefig(content, format="png", dpi=150, pil_kwargs={"compress_level": 0})
    size = f'class="chart" width="{round(96 * figure.get_figwidth())}"'
    return _image(Image.open(content), description, size) + "\n"


def _tile(pixels: Floats, caption: str, low: int, high: int, horizon: float) -> str:
    picture = Image.fromarray(np.uint8(np.rint(255 * pixels[::-1])))
    return (
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f'<span class="y"><span>{high}</span><span>{low}</span></span>{_image(picture, caption)}'
        f'<span class="x"><span>0</span><span>time</span><span>{horizon:g}</span></span></figure>'
    )


def _table(table: tables.Table, left: int = 1, links: Sequence[str] = (), kind: str = "") -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        parts = (
            f"<{tag}{' class=word' * (column < left)}>{text}</{tag}>"
            for column, text in enumerate(cells)
        )
        return f"<tr>{''.join(parts)}</tr>\n"

    header, rows = table
    texts = [[escape(cell) for cell in row] for row in rows]
    for row, link in zip(texts, links, strict=False):
        row[0] = f'<a href="#{link}">{row[0]}</a>'
    body = line("th", map(escape, header)) + "".join(line("td", row) for row in texts)
    return f'<div class="scroll {kind}"><table>\n{body}</table></div>\n'


def _wrapping_gap(cell: Cell) -> str:
    """A gap that may break only before its error."""
    return tables.gap_text(cell).replace("≤ ", "≤\xa0").replace("± ", "±\xa0")


def _card(cell: Cell) -> str:
    run = cell.typical
    tiles = [
        _tile(policy_pixels(m), f"policy: {m.request}", m.units[0], m.units[-1], m.horizon)
        for m in run.maps
    ]
    if run.regret and run.policy != "opt":
        tiles += [
            _tile(pixels, f"regret: {panel.location}", 0, panel.stock, panel.horizon)
            for panel, pixels in zip(run.regret, regret_pixels(run.regret), strict=True)
        ]
    facts = f"gap {tables.gap_text(Cell(run.scenario, run.policy, (run,)))}"
    facts += f", seed {run.seed}" * (run.seed is not None)
    return (
        f'<div class="card"><h4>{escape(run.policy)} <small>{escape(facts)}</small></h4>'
        f"{''.join(tiles)}</div>\n"
    )


def _section(cells: Sequence[Cell], anchor: str, style: dict[str, Style]) -> str:
    first = cells[0].runs[0]
    best = "Upper bound on profit" if first.is_bound else "Optimal expected profit"
    header, rows = tables.details(cells)
    curves = curves_figure(cells, style)
    maps = [panel for cell in cells for panel in cell.typical.maps]
    key = "".join(
        f'<span><i style="background:{colour}"></i>{escape(label)}</span>'
        for label, colour in policy_key(maps)
    )
    notes = [f"{best}: {first.optimal_value:,.3f}.", *tables.legend(cells)]
    if any(cell.simulated for cell in cells):
        notes.append("A simulated score has no regret map.")
    return (
        f'<section id="{anchor}"><h2>{escape(first.scenario)}</h2>\n'
        + _paragraph(" ".join(notes))
        + _table((header[1:], [row[1:] for row in rows]))
        + (_chart(curves, f"Learning curves on {first.scenario}") if curves else "")
        + f'<h3>Policy and regret maps</h3><p class="key">{key}{escape(shading_note(maps))}</p>\n'
        + f'<div class="cards">\n{"".join(map(_card, cells))}</div></section>\n'
    )


def _versions(runs: Iterable[Run]) -> str:
    pairs = {pair for run in runs for pair in json.loads(run.versions).items() if pair[1] != "none"}
    return "Versions: " + ", ".join(f"{name} {version}" for name, version in sorted(pairs)) + "."


def report_html(cells: Sequence[Cell], remarks: Sequence[str] = ()) -> str:
    """The whole page."""
    scenarios, style = scenario_order(cells), styles(cells)
    anchors = [f"scenario-{number}" for number in range(1, len(scenarios) + 1)]
    body = [
        _paragraph(" ".join([_TERMS, *tables.legend(cells)])),
        *(_paragraph(remark, "remark") for remark in remarks),
        "<h2>Gaps</h2>\n",
        _table(tables.grid(cells, _wrapping_gap), links=anchors, kind="grid"),
        _chart(gaps_figure(cells), "The gaps of the table above, on a logarithmic scale"),
        "<h2>What each policy was told</h2>\n",
        _table(tables.told(cells), 2),
        "<h2>How to read the pictures</h2>\n",
        _paragraph(_READING),
        *(
            _section([cell for cell in cells if cell.scenario == scenario], anchor, style)
            for scenario, anchor in zip(scenarios, anchors, strict=True)
        ),
        f"<footer>{escape(_versions(run for cell in cells for run in cell.runs))}</footer>",
    ]
    css = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    return _PAGE.format(css=css, body="".join(body))


def write_outputs(cells: Sequence[Cell], folder: Path, remarks: Sequence[str]) -> list[Path]:
    """Write a benchmark's tables and report anew. Without any run, remove those of older runs."""
    paths = [folder / name for name in OUTPUTS]
    if not cells:
        for path in paths:
            path.unlink(missing_ok=True)
        return []
    texts = (
        tables.runs_csv(cells),
        tables.summary_csv(cells),
        tables.summary_markdown(cells),
        report_html(cells, remarks),
    )
    for path, text in zip(paths, texts, strict=True):
        write_text(path, text, overwrite=True)
    return paths
