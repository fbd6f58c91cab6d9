"""Run each recipe of docs/libraries.md in a scratch folder, and check that its agent learns."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs/libraries.md"
VERDICT = """
print(f"gap {score.gap:.2%}, skill {score.skill:.2f} ({score.method})")
assert score.skill > 0.5, "it did not learn"
"""


def run(blocks: list[tuple[str, str]]) -> subprocess.CompletedProcess[str]:
    """The last block's outcome, or that of the first that fails."""
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"MINARI_DATASETS_PATH": folder}
        for language, text in blocks:
            if language == "yaml":
                Path(folder, "omnigym.yml").write_text(text)
                continue
            command = (
                [sys.executable, "-c", text + VERDICT] if language == "py" else ["sh", "-c", text]
            )
            done = subprocess.run(
                command, cwd=folder, env=variables, capture_output=True, text=True
            )
            if done.returncode:
                break
    return done


def main() -> None:
    failed, words, count = False, [word.lower() for word in sys.argv[1:]], 0
    for section in PAGE.read_text(encoding="utf-8").split("\n## ")[1:]:
        heading = section.partition("\n")[0]
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", section, re.M | re.S)
        if blocks and (not words or any(word in heading.lower() for word in words)):
            done, count = run(blocks), count + 1
            failed |= bool(done.returncode)
            verdict = done.stdout.strip().rpartition("\n")[2]
            print(f"{heading}: {verdict}", done.stderr[-3000:] * bool(done.returncode), flush=True)
    sys.exit(failed if count else f"No recipe's heading has any of {words}.")


if __name__ == "__main__":
    main()
