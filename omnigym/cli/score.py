"""``omnigym score``"""

import traceback
from typing import Annotated

import typer

from omnigym.cli.output import SCENARIO_HELP, JsonFlag, note, print_json, progress_bar
from omnigym.cli.scores import print_scores
from omnigym.errors import OmnigymError


def score(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Baselines' names, module:function, checkpoints or Stable-Baselines3 zips. "
            "By default, the baselines. The scenario may stand among them.",
            show_default=False,
        ),
    ] = None,
    scenario: Annotated[
        str | None, typer.Option("--scenario", "-s", help=SCENARIO_HELP, show_default="scarce")
    ] = None,
    method: Annotated[str, typer.Option(help="auto, exact or simulate.")] = "auto",
    episodes: Annotated[
        int | None, typer.Option(help="Seasons to simulate. By default, as many as needed.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the simulated seasons.")] = 0,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Score a model's stochastic policy.")
    ] = False,
    trusted: Annotated[
        bool, typer.Option("--trusted", help="Open Stable-Baselines3 zips, which can run code.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Give each policy its expected profit, its gap to the optimum, and its skill."""
    from omnigym.agents.resolve import resolve_policy
    from omnigym.baselines import NAMES
    from omnigym.exact.lattice import fits
    from omnigym.model.presets import DEFAULT_SCENARIO, preset_names
    from omnigym.model.table import stream_table
    from omnigym.scoring.evaluation import evaluate
    from omnigym.scoring.score import Score

    specs = list(policies or ())
    if scenario is None:
        named = [s for s in specs if s in preset_names() or s.lower().endswith((".toml", ".json"))]
        scenario = specs.pop(specs.index(named[0])) if named else DEFAULT_SCENARIO
    table = stream_table(scenario)
    specs = specs or [name for name in NAMES if name != "opt" or fits(table)]
    resolved = {spec: resolve_policy(spec, table.scenario, trusted=trusted) for spec in specs}
    scores: dict[str, Score] = {}
    with progress_bar("Scoring", visible=len(resolved) > 1 or not fits(table)) as report:
        for spec, policy in resolved.items():
            try:
                scores[spec] = evaluate(
                    policy,
                    table.scenario,
                    method=method,
                    episodes=episodes,
                    seed=seed,
                    deterministic=not stochastic,
                    progress=lambda done: report((len(scores) + done) / len(resolved)),
                )
            except Exception as error:
                if isinstance(error, OmnigymError) or spec in NAMES:
                    raise
                where = traceback.extract_tb(error.__traceback__)[-1]
                raise OmnigymError(
                    f"policy: {spec} raised {type(error).__name__}: {error} ({where.filename}, "
                    f"line {where.lineno}). It gets a batch of observations, one in each row."
                ) from error
            report(len(scores) / len(resolved))
    for remark in dict.fromkeys(result.note for result in scores.values() if result.note):
        note(f"{', '.join(spec for spec in scores if scores[spec].note == remark)}: {remark}")
    if json:
        print_json([{"policy": s, "scenario": scenario, **r.to_dict()} for s, r in scores.items()])
    else:
        print_scores(f"Scores on {scenario}", scores)
