"""``omnigym demo``."""

from pathlib import Path
from typing import Annotated

import typer

from omnigym.cli.output import JsonFlag, OverwriteFlag, note, print_json, progress_bar, say
from omnigym.cli.scores import print_scores
from omnigym.cli.train import SamplesOption, SeedOption, free_name

_SCENARIO = "scarce"
_BASELINES = ("opt", "st", "nt", "accept", "reject")


def demo(
    seed: SeedOption = 0,
    samples: SamplesOption = None,
    out: Annotated[
        Path | None, typer.Option(help="The picture's file.", show_default="a free demo.png")
    ] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
) -> None:
    """Train PPO on the scarce scenario, score it exactly beside the baselines, and draw it."""
    import omnigym
    from omnigym.errors import require_extra
    from omnigym.plots.boundary import boundary_figure
    from omnigym.plots.canvas import check_picture, save_figure

    require_extra("train")
    check_picture(out or free_name("demo", ".png"), overwrite=overwrite)
    note("A first run also compiles the simulator and the solver.")
    with progress_bar(f"Training PPO on {_SCENARIO}") as progress:
        agent = omnigym.agents.train(
            "ppo", _SCENARIO, seed=seed, samples=samples, progress=progress
        )
    note("Scoring.")
    scores = {name: omnigym.evaluate(name, _SCENARIO, method="exact") for name in _BASELINES}
    scores["ppo"] = omnigym.evaluate(agent, _SCENARIO, method="exact")
    scores = dict(sorted(scores.items(), key=lambda item: -item[1].value))
    figure = boundary_figure(agent, _SCENARIO, "PPO")
    out = out or free_name("demo", ".png")
    save_figure(figure, out, overwrite=overwrite)

    if json:
        run = {"seed": agent.seed, "samples": agent.samples, "seconds": agent.seconds}
        results = {name: score.to_dict() for name, score in scores.items()}
        print_json({"scenario": _SCENARIO, **run, "scores": results, "picture": str(out)})
        return
    print_scores(f"Exact expected profit of one season of {_SCENARIO}", scores)
    say()
    say("The gap is the share of OPT's profit that is lost.")
    say("Skill runs from 0, the better of accept and reject, to 1, the optimum.")
    say(f"PPO trained on {agent.samples:,} decisions in {agent.seconds:.0f} s.")
    say(f"Its accept/reject boundary is drawn in {out}.")
