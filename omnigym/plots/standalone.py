"""Each picture alone: from a benchmark's stored runs, or for one policy on one scenario."""

import sys
from contextlib import redirect_stdout
from pathlib import Path

from matplotlib.figure import Figure

from omnigym import agents
from omnigym.agents.resolve import resolve_policy
from omnigym.errors import OmnigymError, check_choice
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import Scenario
from omnigym.model.table import stream_table
from omnigym.plots.boundary import boundary_figure
from omnigym.plots.gaps import curves_figure, gaps_figure, styles
from omnigym.plots.heat_maps import policy_figure, regret_figure
from omnigym.scoring.evaluation import evaluate
from omnigym.scoring.player import Player
from omnigym.scoring.valuation import optimum
from omnigym.studies.benchmark.folder import read_runs
from omnigym.studies.benchmark.maps import PolicyMap, RegretPanel, policy_maps, regret_panels
from omnigym.studies.benchmark.results import policy_order, scenario_order, summarise


def _policy(maps: list[PolicyMap], label: str) -> Figure:
    if not maps:
        raise OmnigymError("scenario: it has no stock to decide about, so there is no policy map.")
    return policy_figure(maps, label)


def _regret(panels: list[RegretPanel], label: str) -> Figure:
    if not panels:
        raise OmnigymError(
            f"{label} has no regret map, which needs an exact score and stock to decide about. "
            "Draw 'policy' instead."
        )
    return regret_figure(panels, label)


def fresh_picture(
    picture: str, spec: str | None, source: str | None, seed: int | None, trusted: bool
) -> Figure:
    """A picture of one policy, computed now."""
    if picture in ("gaps", "curves") or seed is not None or spec in agents.NAMES:
        what = (
            "--seed" if seed is not None else repr(spec if spec in agents.NAMES else f"{picture}")
        )
        raise OmnigymError(
            f"{what} refers to stored runs. Add --benchmark FOLDER, the --out of "
            "`omnigym benchmark`."
        )
    if spec is None:
        raise OmnigymError(f"policy: name one, as in `omnigym plot {picture} nt`.")
    source = source or DEFAULT_SCENARIO
    scenario, label = Scenario.load(source), f"{Path(spec).name} on {Path(source).stem}"
    table = stream_table(scenario)
    try:
        with redirect_stdout(sys.stderr):
            policy = resolve_policy(spec, scenario, trusted=trusted)
            if picture == "boundary":
                return boundary_figure(policy, scenario, Path(spec).name)
            if picture == "policy":
                return _policy(policy_maps(Player(policy, table), optimum(table)), label)
            return _regret(regret_panels(evaluate(policy, scenario, method="exact"), table), label)
    except OmnigymError:
        raise
    except Exception as error:  # a user's policy may raise anything
        raise OmnigymError(f"policy: {spec} raised {type(error).__name__}: {error}") from error


def stored_picture(
    picture: str, folder: Path, policy: str | None, scenario: str | None, seed: int | None
) -> tuple[Figure, list[str]]:
    """A picture of the stored runs that match, and the remarks on runs that are left out."""
    if picture == "boundary":
        raise OmnigymError(
            "A boundary is drawn from the policy itself. Drop --benchmark, and give a baseline or "
            "a checkpoint: the benchmark's runs.csv lists them."
        )
    runs, remarks = read_runs(folder)
    if not runs:
        raise OmnigymError(f"{folder} holds no finished run. Run its benchmark again.")
    style = styles(summarise(runs))
    if scenario is not None:
        names = scenario_order(runs)
        scenario = Path(scenario).stem if scenario not in names else scenario
        check_choice("scenario", scenario, names)
        runs = [run for run in runs if run.scenario == scenario]
    if policy is not None:
        check_choice("policy", policy, policy_order(runs))
        runs = [run for run in runs if run.policy == policy]
    if seed is not None:
        seeds = sorted({run.seed for run in runs if run.seed is not None})
        if seed not in seeds:
            raise OmnigymError(f"seed: these runs have the seeds {seeds}; got {seed}.")
        runs = [run for run in runs if run.seed in (seed, None)]
    cells = summarise(runs)
    if picture == "gaps":
        return gaps_figure(cells), remarks
    if picture == "curves":
        figure = curves_figure(cells, style)
        if figure is None:
            raise OmnigymError("None of these runs was trained, so there is no learning curve.")
        return figure, remarks
    for field, names in (("a policy", policy_order(cells)), ("--scenario", scenario_order(cells))):
        if len(names) > 1:
            raise OmnigymError(f"A map shows one run. Give {field}, from: {', '.join(names)}.")
    run = cells[0].typical
    label = f"{run.policy} on {run.scenario}" + f", seed {run.seed}" * (run.seed is not None)
    return _policy(run.maps, label) if picture == "policy" else _regret(run.regret, label), remarks
