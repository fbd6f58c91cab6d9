"""``omnigym train``."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from omnigym.cli.output import (
    SCENARIO_HELP,
    JsonFlag,
    OverwriteFlag,
    note,
    print_json,
    print_table,
    progress_bar,
    say,
)
from omnigym.cli.scores import print_scores

SeedOption = Annotated[int, typer.Option(help="The same seed gives the same agent.")]
SamplesOption = Annotated[
    int | None, typer.Option(help="Decisions to train on.", show_default="the recipe's")
]
_INTERRUPTED = 130


def free_name(stem: str, suffix: str) -> Path:
    """The first of ``stem``, ``stem-2``, ``stem-3``... that names nothing in this folder."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (Path(f"{stem}{ending}{suffix}") for ending in endings)
    return next(path for path in paths if not (path.exists() or path.is_symlink()))


def train(
    agent: Annotated[str, typer.Argument(help="ppo, ppo-shaped, dqn or afterstate.")],
    scenario: Annotated[str, typer.Argument(help=SCENARIO_HELP)] = "scarce",
    seed: SeedOption = 0,
    samples: SamplesOption = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The checkpoint's file.", show_default="a free AGENT-SCENARIO.zip"),
    ] = None,
    log_gap: Annotated[bool, typer.Option(help="Score the agent a few times on the way.")] = True,
    tensorboard: Annotated[
        Path | None, typer.Option(help="A folder for TensorBoard's log of the gaps.")
    ] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """Train an agent with its tuned recipe, save it and score it. Ctrl-C saves it as it stands."""
    import omnigym
    from omnigym.files import check_target

    omnigym.agents.recipe(agent)  # bad input is refused before torch loads
    season = omnigym.Scenario.load(scenario)
    out = check_target(
        out or free_name(f"{agent}-{Path(scenario).stem}", ".zip"), overwrite=overwrite
    )
    before = _stamp(out)
    try:
        with progress_bar(f"Training {agent}") as progress:
            trained = omnigym.agents.train(
                agent,
                season,
                seed=seed,
                samples=samples,
                log_gap=log_gap,
                progress=progress,
                checkpoint=out,
                overwrite=overwrite,
                tensorboard=tensorboard,
            )
        score = omnigym.evaluate(trained, season)
    except KeyboardInterrupt:
        saved = _stamp(out) != before
        note(f"Interrupted. {f'The agent so far is in {out}' if saved else 'Nothing was saved'}.")
        raise typer.Exit(_INTERRUPTED) from None

    if json:
        run = {key: getattr(trained, key) for key in ("seed", "samples", "seconds", "history")}
        names = {"agent": agent, "scenario": scenario, "checkpoint": str(out)}
        print_json(names | run | {"score": score.to_dict()})
        return
    if trained.history:
        rows = [
            (f"{samples:,}", f"{seconds:.1f}", "-" if gap is None else f"{gap:z.3%}")
            for samples, seconds, gap in (point.values() for point in trained.history)
        ]
        print_table("The gap during training", ("samples", "seconds", "gap"), rows, left=0)
        say()
    print_scores(f"Expected profit on {scenario}", {agent: score})
    say()
    if score.note:
        say(score.note)
    say(f"Trained on {trained.samples:,} decisions in {trained.seconds:.1f} s. Saved to {out}.")


def _stamp(path: Path) -> tuple[int, int] | None:
    """What changes when a file is written anew."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None
