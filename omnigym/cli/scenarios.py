"""``omnigym scenarios``"""

from omnigym.cli.output import JsonFlag, print_json, print_table, say
from omnigym.cli.scenario_options import (
    ScenarioArgument,
    ScenarioOption,
    SetOption,
    choose_scenario,
)


def scenarios(
    scenario: ScenarioArgument = None,
    json: JsonFlag = False,
    scenario_option: ScenarioOption = None,
    settings: SetOption = None,
) -> None:
    """List the presets, or print one scenario as TOML to start your own from."""
    from omnigym.model.presets import TIERS, preset_names, preset_summary
    from omnigym.model.scenario import Scenario

    if scenario is not None or scenario_option is not None or settings:
        loaded = choose_scenario(scenario, scenario_option, settings)[0]
        print_json(loaded.to_dict()) if json else say(loaded.to_toml().rstrip())
        return
    presets = {name: Scenario.load(name) for name in preset_names()}
    if json:
        print_json({n: {"summary": preset_summary(n), **s.to_dict()} for n, s in presets.items()})
        return
    rows = []
    for tier in TIERS:
        for name in preset_names(tier):
            season = presets[name]
            sizes = len(season._range), len(season._range[0].stores), sum(season.stock)
            rows.append((name, tier, preset_summary(name), *sizes, f"{season.expected_arrivals:g}"))
    columns = ["name", "tier", "what it tests", "products", "stores", "stock", "demand"]
    print_table("Presets", columns, rows, left=3)
