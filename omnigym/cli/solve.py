"""``omnigym solve``"""

from typing import Annotated

import typer

from omnigym.cli.output import SCENARIO_HELP, JsonFlag, print_json, print_table, progress_bar, say

_WORK_WITH_A_BAR = 3e7  # states times arrivals: about a second


def solve(
    scenario: Annotated[str, typer.Argument(help=SCENARIO_HELP)] = "scarce",
    tolerance: Annotated[float, typer.Option(help="The value's relative error.")] = 1e-6,
    json: JsonFlag = False,
) -> None:
    """Compute the optimal expected profit and, for one store, the optimal thresholds."""
    from omnigym.exact import lattice
    from omnigym.exact.optimum import solution
    from omnigym.model.table import stream_table

    table = stream_table(scenario)
    lattice.require_fit(table)
    states = lattice.count_states(table)
    with progress_bar("Solving", visible=states * table.demand.total > _WORK_WITH_A_BAR) as report:
        best = solution.solve(table.scenario, tolerance=tolerance, progress=report)
    times = best.indifference_times.tolist() if len(table.scenario.stores) == 1 else None
    if json:
        result = {"scenario": scenario, "value": best.value, "tolerance": tolerance}
        print_json(result | {"states": states, "indifference_times": times})
        return
    say(f"Optimal expected profit of {scenario}: {best.value:.7g}")
    say(f"Relative error at most {tolerance:g}, over {states:,} stock states.")
    if times:
        rows = [(unit, f"{time:.5g}") for unit, time in enumerate(times, 1)]
        title = "\nOnce the warehouse is empty, the store keeps from online orders:"
        print_table(title, ["its last units", "until time"], rows, left=0)
    elif times is not None:
        say("The store never keeps stock from an online order once the warehouse is empty.")
