"""What does the retailer lose if a store is credited for each order and looks to its own profit?"""

from publish import publish

from omnigym.cli.output import print_table
from omnigym.studies.extensions.incentives import REGIMES, run

if __name__ == "__main__":
    for name, losses in publish("incentives", run)["scenarios"].items():
        rows = [
            [row["credit"], *(f"{row[regime]['loss_percent']:.3f}" for regime in REGIMES)]
            for row in losses["rows"]
        ]
        print_table(f"{name}: the retailer's loss (%)", ["credit", *REGIMES], rows, left=0)
