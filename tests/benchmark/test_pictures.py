import base64
import io
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT, one_store, random_scenario
from PIL import Image

import omnigym
from omnigym.exact.newsvendor import release_times
from omnigym.model.table import stream_table
from omnigym.plots.heat_maps import policy_pixels
from omnigym.plots.report import report_html
from omnigym.scoring.player import Player
from omnigym.studies.benchmark.folder import read_runs
from omnigym.studies.benchmark.maps import draining_stock, policy_maps, regret_panels
from omnigym.studies.benchmark.results import summarise

STORED = ROOT / "tests/data/formats/benchmark-v1"


def maps_of(policy, scenario):
    return policy_maps(Player(policy, stream_table(scenario)), omnigym.solve(scenario))


def test_maps_of_one_store_are_the_known_staircases():
    times, units = (np.arange(80) + 0.5) / 80, np.arange(1, 21)[:, None]
    best = units > omnigym.solve("scarce").protection_level(times)
    releases = release_times(stream_table("scarce"), 1, 5.0)
    (nt,), (st,) = maps_of("nt", "scarce"), maps_of("st", "scarce")
    assert np.array_equal(nt.actions, units > (times[:, None] <= releases).sum(axis=1))
    assert np.array_equal(nt.optimal, best)
    assert 0 < np.mean(st.actions) < 1
    assert np.ptp(st.actions, axis=1).max() == 0  # one threshold for the whole season
    pale = policy_pixels(nt).min(axis=2) > 0.55
    assert np.array_equal(pale, np.array(nt.actions) == best)


def test_a_masked_action_is_drawn_as_the_rejection_that_it_is():
    online, first_backup, _ = maps_of(lambda o: np.full(len(o), 1), "two-way")
    assert (set(online.actions[0]), set(online.actions[-1])) == ({0}, {1})  # store 1 empties early
    assert not np.any(first_backup.actions)


@pytest.mark.parametrize("seed", range(6))
def test_maps_of_any_scenario_hold_real_decisions_and_all_the_regret(seed):
    table = stream_table(random_scenario(seed, most_stores=2, most_stock=4))
    for row in table.requests:
        stream = table.streams[row]
        stock, units = draining_stock(table, stream)
        assert ((stock >= 0) & (stock <= table.stock)).all()
        assert np.array_equal(stock[:, [o.location for o in stream.offers]].sum(axis=1), units)
        assert not (stream.first and stock[:, stream.first.location].any())
    assert all(panel.actions == panel.optimal for panel in maps_of("opt", table.scenario))
    score = omnigym.evaluate("random", table.scenario)
    for panel in regret_panels(score, table):
        loss = score.optimal_value - score.value
        assert np.sum(panel.loss) == pytest.approx(loss, rel=5e-3, abs=1e-3)


def test_much_stock_is_binned():
    table = stream_table(one_store({"stock": 0}, {"stock": 100, "rate": 95}))
    score = omnigym.evaluate("accept", table.scenario)
    (panel,), (decisions,) = regret_panels(score, table), maps_of("accept", table.scenario)
    assert len(panel.loss) <= 41
    assert np.sum(panel.loss) == pytest.approx(score.optimal_value - score.value, rel=5e-3)
    assert (len(decisions.units), decisions.units[0], decisions.units[-1]) == (40, 1, 100)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text():
    name = '<script>alert("$x_{$")</script> 東京'
    runs = [run.model_copy(update={"scenario": name}) for run in read_runs(STORED)[0]]
    runs.append(runs[0].model_copy(update={"policy": f"_{name}", "told": name}))
    runs[0].maps[0].sources[1] = runs[0].regret[0].location = name
    page = Page(report_html(summarise(runs), [name]))
    assert name in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe"}
    ids = {f"#{attributes['id']}" for _, attributes in page.tags if "id" in attributes}
    assert {attributes["href"] for tag, attributes in page.tags if tag == "a"} == ids
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    for start, count in {"The gaps": 1, "Learning": 1, "policy:": 3, "regret:": 3}.items():
        assert sum(image["alt"].startswith(start) for image in images) == count
    for image in images:
        content = base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))
        Image.open(io.BytesIO(content)).verify()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["gaps", "--benchmark", STORED], "Gap: median"),
        (["curves", "--benchmark", STORED], "Samples"),
        (["policy", "dqn", "--benchmark", STORED, "--seed=0"], "dqn on tiny, seed 0"),
        (["regret", "nt", "--benchmark", STORED, "--scenario=tiny.toml"], "Regret of nt on tiny"),
        (["policy", "nt", "--scenario=pickup"], "Request: pickup:1"),
        (["regret", "nt"], "Regret of nt on scarce: 8.08 in all"),  # 155.922 - 147.839
        (["boundary", "nt"], "OPT rejects below"),
    ],
)
def test_plot_draws_each_picture_alone(cli, arguments, words):
    assert cli("plot", *arguments, "--out=it.svg", "--json").json["file"] == "it.svg"
    assert words in Path("it.svg").read_text(encoding="utf-8")
    assert "--overwrite" in cli("plot", *arguments, "--out=it.svg").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["curves"], "Add --benchmark"),
        (["policy", "ppo"], "Add --benchmark"),
        (["policy"], "policy: name one"),
        (["policy", "math:sqrt"], "raised TypeError"),
        (["policy", "nt", "--out=it.txt"], ".png"),
        (["regret", "nt", "--scenario=chain-50"], "stock states"),
        (["gaps", "--benchmark=."], "holds no benchmark"),
        (["policy", "--benchmark", STORED], "from: nt, dqn"),
        (["policy", "dqm", "--benchmark", STORED], "Did you mean 'dqn'"),
        (["policy", "dqn", "--benchmark", STORED, "--seed=9"], "seeds [0]"),
        (["curves", "nt", "--benchmark", STORED], "no learning curve"),
    ],
)
def test_plot_says_what_is_missing(cli, arguments, message):
    outcome = cli("plot", *arguments)
    assert outcome.code == 2
    assert message in outcome.err
    assert not list(Path().iterdir())


def test_a_damaged_run_is_named_and_left_out(tmp_path):
    shutil.copytree(STORED, tmp_path / "b")
    next(tmp_path.glob("b/runs/*.zip")).unlink()
    runs, (remark,) = read_runs(tmp_path / "b")
    assert [run.policy for run in runs] == ["nt"]
    assert "checkpoint.zip is missing" in remark
