"""Are the optimal thresholds nested when a store also takes pickup orders?"""

from publish import publish

from omnigym.cli.output import print_table
from omnigym.studies.extensions import pickup

if __name__ == "__main__":
    survey = publish("pickup", pickup.run)["survey"]
    print_table("The shape of the optimal policy", ["property", "count"], survey.items())
