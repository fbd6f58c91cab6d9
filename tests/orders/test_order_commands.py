"""``omnigym fit`` and ``omnigym backtest``."""

from pathlib import Path

import pytest

from omnigym import Scenario, orders

FIT = ("fit", "log.csv", "--online", "web", "--product", "lamp", "--stock", "4,5,6")


@pytest.fixture(autouse=True)
def log(sales, tmp_path):
    sales.replace({"Old Town": "[red]$^$", "Zürich Süd": "=SUM(A1)<b>"}).to_csv(
        tmp_path / "log.csv"
    )


def test_fit_then_backtest(cli):
    report = cli(*FIT, "--out", "season.toml", "--json").json
    fit = orders.fit("log.csv", "web", product="lamp", stock=[4, 5, 6])
    assert report == fit.to_dict() | {"out": "season.toml", "picture": "season.png"}
    assert Scenario.load("season.toml") == fit.scenario
    assert Path("season.png").read_bytes().startswith(b"\x89PNG")

    Path("mine.py").write_text("def never(observations): return [0] * len(observations)")
    command = (
        "backtest",
        "log.csv",
        "--scenario",
        "season.toml",
        "--policy",
        "reject,mine.py:never",
    )
    replay = cli(*command, "--json").json
    assert replay["in_sample"]
    assert replay["units"] == report["units"]
    assert replay["policies"]["reject"] == replay["policies"]["mine.py:never"]
    table = cli(*command)
    assert f"{replay['hindsight']:,.2f}" in table.out
    assert "In sample" in table.err


def test_names_stay_text(cli):
    outcome = cli(*FIT, "--picture", "fit.svg")
    assert all(name in outcome.out for name in ("[red]$^$", "=SUM(A1)<b>", "Defaults are used"))
    assert "<b>" not in Path("fit.svg").read_text()


def test_nothing_is_overwritten_unasked(cli):
    Path("season.png").write_text("mine")
    assert "--overwrite" in cli(*FIT, "--out", "season.toml").err
    assert not Path("season.toml").exists()
    assert "own name" in cli(*FIT, "--out", "log.csv", "--overwrite").err
    assert cli(*FIT, "--out", "season.toml", "--overwrite").code == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "absent.csv", "--online", "web"), "absent.csv: there is no such file"),
        (("fit", "log.csv"), "--online: name the online channel"),
        ((*FIT, "--date-order", "x"), "date_order"),
        (("backtest", "log.csv", "--scenario", "scarce"), "--online"),
        (("backtest", "log.csv", "--scenario", "scarce", "--online", "web"), "--stores"),
        (("backtest", "log.csv", "--scenario", "scarce", "--policy", "otp"), "Did you mean 'opt'"),
    ],
)
def test_errors(arguments, message, cli):
    outcome = cli(*arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
