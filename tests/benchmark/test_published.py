"""The published benchmark against the code, and the pages against the published data."""

import csv
import json
import re
import runpy
import shutil
import statistics
from pathlib import Path

import pytest
from cases import REFERENCE, ROOT

import omnigym
from omnigym.studies.benchmark import tables

PUBLISH = runpy.run_path(str(ROOT / "baselines/benchmark/publish.py"))


def read(name, root=ROOT):
    with (root / name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def published(policy, scenario, root=ROOT):
    runs = read("baselines/benchmark/runs.csv", root)
    return [run for run in runs if (run["policy"], run["scenario"]) == (policy, scenario)]


def check_pages(root):
    cells = PUBLISH["published_cells"](root)
    expected = {
        page: PUBLISH["filled"](root / page, texts)
        for page, texts in PUBLISH["blocks"](cells).items()
    }
    expected["baselines/benchmark/summary.csv"] = tables.summary_csv(cells)
    expected["agents/scores.csv"] = PUBLISH["scores_csv"](cells)
    for name, text in expected.items():
        assert (root / name).read_text(encoding="utf-8") == text, name


def check_checkpoint(name, root):
    (row,) = (row for row in read("agents/scores.csv", root) if row["checkpoint"] == name)
    agent = omnigym.agents.load(root / "agents" / name, row["scenario"])
    assert (agent.name, agent.seed) == (row["policy"], 0)
    assert omnigym.evaluate(agent, row["scenario"]).gap == pytest.approx(
        float(row["gap"]), abs=2e-5
    )


def test_publishing_a_small_benchmark(cli, tmp_path):
    Path("docs").mkdir()
    shutil.copy(ROOT / "docs/benchmark.md", "docs")
    Path("README.md").write_text("no markers")
    command = ["nt", "ppo", "--scenario=scarce", "--seeds=1", "--samples=1000", "--workers=1"]
    assert cli("benchmark", *command, "--out=b").code == 0
    with pytest.raises(omnigym.OmnigymError, match="add the lines <!-- benchmark -->"):
        PUBLISH["publish"](Path("b"), tmp_path)
    assert not Path("agents").exists()

    Path("README.md").write_text("before\n<!-- benchmark -->\nold\n<!-- /benchmark -->\nafter\n")
    PUBLISH["publish"](Path("b"), tmp_path)
    readme = Path("README.md").read_text(encoding="utf-8")
    assert re.fullmatch(r"before\n<.*>\n.*\n.*\n\| scarce \| - \| 5.184% .*\n<.*>\nafter\n", readme)
    check_pages(tmp_path)
    check_checkpoint("checkpoints/ppo-scarce.zip", tmp_path)
    Path("README.md").write_text(readme.replace("5.184", "5.183"), encoding="utf-8")
    with pytest.raises(AssertionError, match="README"):
        check_pages(tmp_path)


def test_the_pages_show_the_published_data():
    check_pages(ROOT)


def test_the_headline_holds_medians_of_three_seeds_or_more():
    text = (ROOT / "README.md").read_text(encoding="utf-8").split("<!-- benchmark -->")[1]
    lines = [line for line in text.split("<!--")[0].splitlines() if line.startswith("| ")]
    header, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    assert [row[0] for row in rows] == list(omnigym.preset_names())
    for scenario, *cells in rows:
        for policy, cell in zip(header[1:], cells, strict=True):
            runs = published(policy, scenario)
            if scenario in REFERENCE:
                assert len(runs) >= (3 if policy in omnigym.agents.NAMES else 1)
            if runs:
                median = statistics.median(float(run["gap"]) for run in runs)
                assert f"{100 * median:z.3f}" in cell
                assert cell.startswith("≤") == (scenario not in REFERENCE)


def test_published_agents_followed_the_shipped_recipes():
    trained = [run for run in read("baselines/benchmark/runs.csv") if run["seed"]]
    assert trained
    for run in trained:
        assert json.loads(run["settings"])["recipe"] == omnigym.agents.recipe(run["policy"])


def test_published_baselines_match_the_independent_solver():
    for scenario, values in REFERENCE.items():
        for policy, value in values.items():
            (run,) = published(policy, scenario)
            reach = 4 * float(run["error"]) if run["method"] == "simulate" else 1e-5 * value
            assert float(run["value"]) == pytest.approx(value, abs=reach)


@pytest.mark.parametrize("scenario", ["scarce", "two-stores"])
def test_baselines_score_as_published(scenario):
    for policy in omnigym.baselines.NAMES:
        (run,) = published(policy, scenario)
        assert omnigym.evaluate(policy, scenario).gap == pytest.approx(float(run["gap"]), abs=2e-5)


@pytest.mark.parametrize("name", ["ppo-scarce", "afterstate-scarce", "afterstate-pickup"])
def test_checkpoints_score_as_published(name):
    check_checkpoint(f"checkpoints/{name}.zip", ROOT)


def test_the_baselines_example_plays_what_it_scores(capsys):
    runpy.run_path(str(ROOT / "baselines/run_baselines.py"))["main"]("scarce")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[0] for row in rows] == list(omnigym.baselines.NAMES)
    for name, mean, _, error, value, *_ in rows:
        assert float(mean) == pytest.approx(float(value), abs=4 * float(error))
        if name in REFERENCE["scarce"]:
            assert float(value) == pytest.approx(REFERENCE["scarce"][name], abs=2e-3)
