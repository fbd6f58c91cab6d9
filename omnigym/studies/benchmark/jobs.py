"""From a benchmark's settings to its jobs, and one job carried out."""

import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from omnigym import agents, baselines
from omnigym.errors import OmnigymError, check_count, require_extra, suggest
from omnigym.exact.lattice import fits
from omnigym.model.presets import preset_names
from omnigym.model.scenario import Scenario
from omnigym.model.table import stream_table
from omnigym.runner.store import Job
from omnigym.scoring.evaluation import evaluate
from omnigym.scoring.player import Player
from omnigym.scoring.valuation import optimum
from omnigym.studies.benchmark import own_policy
from omnigym.studies.benchmark.maps import policy_maps, regret_panels

CHECKPOINT = "checkpoint.zip"
GROUPS = {"baselines": baselines.NAMES, "agents": ("ppo", "ppo-shaped", "dqn", "afterstate")}

_TRAINING_PACKAGES = ["gymnasium", "sb3-contrib", "stable-baselines3", "torch"]
_MOST_SEEDS = 1000
_TOLD_ALL = "The whole scenario, its rates included."
_TOLD = {
    "accept": "The stock and the handling costs.",
    "reject": "Nothing.",
    "random": "The legal actions.",
}


def named_scenarios(specs: Sequence[str]) -> dict[str, Scenario]:
    """Scenarios by their names in tables. By default, the presets that have an exact optimum."""
    specs = specs or [name for name in preset_names() if fits(stream_table(name))]
    scenarios: dict[str, Scenario] = {}
    for spec in specs:
        path, sources = Path(spec), [spec]
        if spec and spec not in preset_names() and path.is_dir():
            found = (file for file in path.iterdir() if file.suffix.lower() in (".toml", ".json"))
            sources = sorted(str(file) for file in found if not file.name.startswith("."))
            if not sources:
                raise OmnigymError(f"scenario: the folder {spec} holds no .toml or .json file.")
        for source in sources:
            scenario, file = Scenario.load(source), Path(source)
            name = file.name if file.stem in preset_names() else file.stem
            if scenarios.setdefault(name, scenario) != scenario:
                raise OmnigymError(f"scenario: two different files are named {name!r}. Rename one.")
    return scenarios


def make_jobs(
    policies: Sequence[str],
    scenarios: dict[str, Scenario],
    *,
    seeds: int = 3,
    first_seed: int = 0,
    samples: int | None = None,
    episodes: int | None = None,
    trusted: bool = False,
) -> list[Job]:
    """One job for each scenario and policy, and for each seed if the policy is to be trained."""
    check_count("seeds", seeds, 1)
    check_count("first-seed", first_seed)
    if seeds > _MOST_SEEDS or first_seed + seeds > 2**32:
        raise OmnigymError(f"seeds: give at most {_MOST_SEEDS}, all below {2**32}.")
    for field, value, least in (("samples", samples, 1), ("episodes", episodes, 2)):
        if value is not None:
            check_count(field, value, least)
    names = dict.fromkeys(name for spec in policies for name in GROUPS.get(spec, [spec]))
    entries = {name: _entries(name, list(scenarios.values()), samples, trusted) for name in names}
    jobs: list[Job] = []
    for title, scenario in scenarios.items():
        common = {"scenario": title, "content": scenario.to_dict(), "episodes": episodes}
        for name, own in entries.items():
            if name == "opt" and not fits(stream_table(scenario)):
                continue
            for seed in range(first_seed, first_seed + seeds) if "recipe" in own else [None]:
                label = f"{name} on {title}" + ("" if seed is None else f", seed {seed}")
                jobs.append({"policy": name, "seed": seed, "_label": label} | common | own)
    if not jobs:
        raise OmnigymError("policy: 'opt' is out of reach on these scenarios. Try 'bid-price'.")
    return jobs


def _entries(
    name: str, scenarios: list[Scenario], samples: int | None, trusted: bool
) -> dict[str, Any]:
    if name in baselines.NAMES:
        return {}
    if name in agents.NAMES:
        require_extra("train")
        recipe = agents.recipe(name) | ({"samples": samples} if samples else {})
        return {"recipe": recipe, "packages": _TRAINING_PACKAGES}
    if ":" not in name and not Path(name).is_file():
        raise OmnigymError(
            f"policy: {name!r} is no agent, baseline, saved agent or module:function. "
            + suggest(name, [*GROUPS, *agents.NAMES, *baselines.NAMES])
        )
    return own_policy.describe(name, scenarios, trusted)


def run_job(job: Job) -> dict[str, Any]:
    """Train if the job says so, then score the policy and map it."""
    name, scenario = job["policy"], Scenario.load(job["content"])
    if "files" in job:
        with own_policy.opened(job, scenario) as policy:
            return _scored(policy, scenario, job["episodes"]) | _origin(policy)
    if "recipe" not in job:
        told = _TOLD.get(name, _TOLD_ALL)
        return _scored(name, scenario, job["episodes"]) | {"told": told, "samples": 0}
    samples = job["recipe"]["samples"]
    if agents.recipe(name) | {"samples": samples} != job["recipe"]:
        raise OmnigymError("the worker has another recipe. Install the same omnigym there.")
    with redirect_stdout(sys.stderr):
        agent = agents.train(name, scenario, seed=job["seed"], samples=samples, log_gap=True)
    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder, CHECKPOINT))
        saved = {CHECKPOINT: Path(folder, CHECKPOINT).read_bytes()}
    return _scored(agent, scenario, job["episodes"]) | _origin(agent) | saved


def _origin(policy: Any) -> dict[str, Any]:
    """What a policy says of its own training."""
    if type(policy).__module__ == "omnigym.agents.trained":  # isinstance would import torch
        record = {"samples": policy.samples, "seconds": policy.seconds, "curve": policy.history}
        return record | {"told": policy.recipe["told"]}
    told, samples = getattr(policy, "told", None), getattr(policy, "num_timesteps", None)
    return {
        "told": told if isinstance(told, str) else "Not stated.",
        "samples": samples if isinstance(samples, int) else None,
    }


def _scored(policy: Any, scenario: Scenario, episodes: int | None) -> dict[str, Any]:
    table, start = stream_table(scenario), time.process_time()
    score = evaluate(policy, scenario, episodes=episodes)
    return score.to_dict() | {
        "maps": [m.model_dump() for m in policy_maps(Player(policy, table), optimum(table))],
        "regret": [panel.model_dump() for panel in regret_panels(score, table)],
        "scoring_seconds": time.process_time() - start,
    }
