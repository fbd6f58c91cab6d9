"""What does it add if the warehouse also backs up the store?"""

from publish import publish

from omnigym.cli.output import print_table
from omnigym.studies.extensions import backup

if __name__ == "__main__":
    rows = publish("backup", backup.run)["two_way"]
    print_table("Two-way backup at the best stock", list(rows[0]), map(dict.values, rows), left=0)
