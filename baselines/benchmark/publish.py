"""Publish a finished benchmark: python baselines/benchmark/publish.py FOLDER

It replaces the data and the report beside this file, the checkpoints and scores under agents/,
and the tables between the markers in README.md and docs/benchmark.md.
"""

import argparse
import csv
import re
import sys
from pathlib import Path

from omnigym import OmnigymError, baselines, preset_names
from omnigym.files import atomic_path, write_text
from omnigym.studies.benchmark import tables
from omnigym.studies.benchmark.folder import read_runs
from omnigym.studies.benchmark.results import Cell, Run, summarise

ROOT = Path(__file__).resolve().parents[2]
HEADLINE = ("st", "nt", "nt-dynamic", "bid-price", "ppo", "ppo-shaped", "dqn", "afterstate")
SCORE_COLUMNS = ("scenario", "policy", "seed", "gap", "value", "error", "method", "is_bound")


def published_cells(root: Path = ROOT) -> list[Cell]:
    """The cells of the published runs.csv."""
    with (root / "baselines/benchmark/runs.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [{key: text for key, text in row.items() if text} for row in csv.DictReader(file)]
    return summarise([Run.model_validate(row) for row in rows])


def _block(table: tables.Table, cells: list[Cell], left: int = 1) -> str:
    marks = " ".join(tables.legend(cells))
    return tables.markdown(table, left) + (f"\n{marks}\n" if marks else "")


def blocks(cells: list[Cell]) -> dict[str, dict[str, str]]:
    """For each page, the text that stands between each pair of markers."""
    presets = [cell for cell in cells if cell.scenario in preset_names()]
    rules = [cell for cell in cells if cell.policy in baselines.NAMES and cell.policy != "opt"]
    learned = [cell for cell in presets if cell.policy not in baselines.NAMES]
    held_out = [cell for cell in cells if cell not in presets and cell.runs[0].seed is not None]
    headline = [cell for cell in presets if cell.policy in HEADLINE]
    return {
        "README.md": {"benchmark": _block(tables.grid(headline, policies=HEADLINE), headline)},
        "docs/benchmark.md": {
            "baselines": _block(tables.grid(rules), rules),
            "agents": _block(tables.details(learned), learned, 2),
            "held-out": _block(tables.details(held_out), held_out, 2),
            "told": tables.markdown(tables.told(cells), 2),
        },
    }


def filled(page: Path, texts: dict[str, str]) -> str:
    """A page's text, with what stands between its markers replaced."""
    text = page.read_text(encoding="utf-8")
    for name, block in texts.items():
        found = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)
        if not found:
            raise OmnigymError(f"{page}: add the lines <!-- {name} --> and <!-- /{name} -->.")
        text = f"{text[: found.start(1)]}\n{block}{text[found.end(1) :]}"
    return text


def shipped(cells: list[Cell]) -> dict[str, Run]:
    """The runs whose checkpoints ship, by their paths under agents/: always those of seed 0."""
    return {
        f"checkpoints/{cell.policy}-{cell.scenario}.zip": run
        for cell in cells
        if cell.scenario in preset_names()
        and (cell.policy == "afterstate" or (cell.policy, cell.scenario) == ("ppo", "scarce"))
        for run in cell.runs
        if run.seed == 0
    }


def scores_csv(cells: list[Cell]) -> str:
    """The file agents/scores.csv."""
    return tables.csv_text(
        [
            {"checkpoint": name} | {column: getattr(run, column) for column in SCORE_COLUMNS}
            for name, run in shipped(cells).items()
        ]
    )


def publish(folder: Path, root: Path = ROOT) -> list[str]:
    """Write everything, and return the remarks on runs that are left out."""
    from omnigym.plots.report import report_html

    runs, remarks = read_runs(folder)
    cells = summarise(runs)
    if not shipped(cells):
        raise OmnigymError(f"{folder} holds no run of seed 0 whose checkpoint ships.")
    texts = {page: filled(root / page, parts) for page, parts in blocks(cells).items()} | {
        "baselines/benchmark/runs.csv": tables.runs_csv(cells, tables.RUN_COLUMNS),
        "baselines/benchmark/summary.csv": tables.summary_csv(cells),
        "baselines/benchmark/report.html": report_html(cells),
        "agents/scores.csv": scores_csv(cells),
    }
    for name, run in shipped(cells).items():
        with atomic_path(root / "agents" / name, overwrite=True) as scratch:
            scratch.write_bytes((folder / str(run.checkpoint)).read_bytes())
    for name, text in texts.items():
        write_text(root / name, text, overwrite=True)
    return [*remarks, f"Published {len(runs)} runs and {len(shipped(cells))} checkpoints."]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the --out of omnigym benchmark")
    try:
        print(*publish(parser.parse_args().folder), sep="\n")
    except (OmnigymError, OSError) as error:
        sys.exit(f"error: {error}")
