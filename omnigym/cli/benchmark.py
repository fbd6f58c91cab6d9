"""``omnigym benchmark``"""

from pathlib import Path
from typing import Annotated

import typer

from omnigym.cli.output import JsonFlag, note, print_json, print_table, progress_bar, say

SchedulerOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
]
WorkersOption = Annotated[
    int | None, typer.Option(help="Local processes.", show_default="one for each core")
]
TrustedFlag = Annotated[
    bool, typer.Option("--trusted", help="Open Stable-Baselines3 zips, which can run code.")
]

_SIGNS = str.maketrans({"≤": "<=", "≥": ">="})  # which Windows' code pages cannot print


def benchmark(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Agents to train, baselines, saved agents or module:function. "
            "'agents' and 'baselines' stand for all of a kind.",
            show_default="baselines agents",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            help="A preset's name, a TOML or JSON file, or a folder of them. Repeat it for more.",
            show_default="the presets with an exact optimum",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(help="Training runs of each agent on each scenario.")] = 3,
    first_seed: Annotated[int, typer.Option(help="The seeds count up from this one.")] = 0,
    samples: Annotated[
        int | None, typer.Option(help="Decisions to train on.", show_default="the recipe's")
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(help="Seasons, where a score is simulated.", show_default="as needed"),
    ] = None,
    out: Annotated[
        Path, typer.Option(help="The folder to fill. Runs that it holds are reused and kept.")
    ] = Path("runs/benchmark"),
    trusted: TrustedFlag = False,
    scheduler: SchedulerOption = None,
    workers: WorkersOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Train and score policies on scenarios, and write tables and an HTML report."""
    from omnigym.errors import MissingExtraError, require_extra
    from omnigym.plots.report import write_outputs
    from omnigym.runner.dispatch import SweepError, Workers, run_jobs
    from omnigym.studies.benchmark import folder, jobs, results, tables

    if not policies:
        policies = ["baselines"]
        try:
            require_extra("train")
            policies.append("agents")
        except MissingExtraError as error:
            note(f"Only the baselines run. For the agents: {error}")
    where = Workers(workers, scheduler)
    folder.check_folder(out)
    todo = jobs.make_jobs(
        policies,
        jobs.named_scenarios(scenario or []),
        seeds=seeds,
        first_seed=first_seed,
        samples=samples,
        episodes=episodes,
        trusted=trusted,
    )
    asked = folder.log_call(out, todo)
    stored = sum((out / folder.RUNS / f"{run}.json").exists() for run in asked)
    note(f"Runs: {len(asked)}, of which {stored} are stored in {out} already.")
    failure = None
    try:
        with progress_bar("benchmark", visible=stored < len(asked)) as progress:
            store = out / folder.RUNS
            run_jobs(jobs.run_job, todo, store, where, progress)
    except SweepError as error:
        failure = error
    runs, remarks = folder.read_runs(out)
    cells = results.summarise(runs)
    files = write_outputs(cells, out, remarks)
    for remark in remarks:
        note(remark)
    if failure:
        raise failure
    shown = [cell for cell in cells if any(run.id in asked for run in cell.runs)]
    if as_json:
        print_json({"results": [cell.to_dict() for cell in shown], "files": list(map(str, files))})
        return
    header, rows = tables.details(shown)
    printable = ([text.translate(_SIGNS) for text in row] for row in rows)
    print_table("Medians and ranges over seeds", header, printable, left=2)
    print_table("", *tables.told(shown), left=2)
    say("\n".join(["", *tables.legend(shown)]).translate(_SIGNS))
    say(f"Wrote {', '.join(map(str, files))}")
