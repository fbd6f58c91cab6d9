"""What does the rule that the warehouse ships first cost, over the paper's 600 base cases?"""

from publish import publish

from omnigym.cli.output import print_table
from omnigym.studies.extensions import ship_first
from omnigym.studies.paper.cases import BASE_CASES

if __name__ == "__main__":
    scenarios = [case.scenario() for case in BASE_CASES]
    summary = publish("ship_first", lambda: ship_first.run(scenarios))["summary"]
    print_table("Dropping the rule", ["figure", "value"], summary.items())
