"""The waits that users meet, each in a fresh process, so that another commit can take turns."""

import io
import os
import re
import subprocess
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from speed_suite.timing import python, spread, versus

ROOT = Path(__file__).resolve().parents[2]
CHECKPOINT = ROOT / "agents/checkpoints/afterstate-four-stores.zip"
SNIPPET = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
MILLION = """
def four_stores(units):
    return omnigym.Scenario.load("four-stores").with_stock([units] * 5).to_dict() | {
        "warehouse_first": False
    }
omnigym.solve(four_stores(2))
"""
AFTERSTATE = f"""
agent = omnigym.agents.load({str(CHECKPOINT)!r})
agent.predict(np.ones(6))
omnigym.evaluate(lambda seen: seen[:, 1] > seen[:, 2], "scarce")
"""
# What is done before the clock starts, and what is timed.
WAITS = {
    "cold-start": ("", SNIPPET),
    "solve-million": (MILLION, "omnigym.solve(four_stores(15))"),
    "evaluate-afterstate": (AFTERSTATE, "omnigym.evaluate(agent, 'four-stores', method='exact')"),
}


def _seconds(name: str, source: Path, cache: str) -> float:
    before, timed = WAITS[name]
    imports = "import omnigym, numpy as np" if before else ""
    code = f"import time\n{imports}\n{before}\nbegan = time.perf_counter()\n{timed}\n"
    with tempfile.TemporaryDirectory() as empty:
        variables = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache if before else empty}
        done = python(
            ["-P", "-c", f"{code}print(time.perf_counter() - began)"], os.environ | variables
        )
    return float(done.output.split()[-1])


def wait(name: str, beside: str | None = None, rounds: int = 5) -> str:
    """A wait's length, and with ``beside`` how it compares with that commit's."""
    with tempfile.TemporaryDirectory() as folder:
        sources = [ROOT]
        if beside:
            archive = subprocess.check_output(["git", "archive", beside, "omnigym"], cwd=ROOT)
            tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
            sources.append(Path(folder))
        clocks = [partial(_seconds, name, source, f"{folder}/cache") for source in sources]
        warm_up = bool(WAITS[name][0])  # which fills the compile cache
        times = np.array([[clock() for clock in clocks] for _ in range(rounds + warm_up)])
    times = times[warm_up:].T
    return f"{versus(*times, 's')} at {beside}" if beside else f"{spread(times[0])} s"
