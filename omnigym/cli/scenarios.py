"""``omnigym scenarios``"""

from typing import Annotated

import typer

from omnigym.cli.output import SCENARIO_HELP, JsonFlag, print_json, print_table, say


def scenarios(
    scenario: Annotated[str | None, typer.Argument(help=SCENARIO_HELP, show_default=False)] = None,
    json: JsonFlag = False,
) -> None:
    """List the presets, or print one scenario as TOML to start your own from."""
    from omnigym.model.presets import preset_names, preset_summary
    from omnigym.model.scenario import Scenario

    if scenario is not None:
        loaded = Scenario.load(scenario)
        print_json(loaded.to_dict()) if json else say(loaded.to_toml().rstrip())
        return
    presets = {name: Scenario.load(name) for name in preset_names()}
    if json:
        print_json({n: {"summary": preset_summary(n), **s.to_dict()} for n, s in presets.items()})
        return
    rows = [
        (name, preset_summary(name), len(s.stores), sum(s.stock), f"{s.expected_arrivals:g}")
        for name, s in presets.items()
    ]
    print_table("Presets", ["name", "what it tests", "stores", "stock", "demand"], rows, left=2)
