"""Compiled kernels are kept, and are never stale or trusted when damaged."""

import os
import subprocess
import sys

from cases import ROOT

CALLEE = """
from omnigym.jit import lean_kernel
import constants

@lean_kernel
def scaled(x):
    return x {sign} constants.FACTOR
"""
CALLER = """
from omnigym.jit import kernel
from callee import scaled

@kernel
def run(x):
    return scaled(x)

print(run(5), "kept" if run.stats.cache_hits else "compiled")
"""


def test_a_kernel_follows_other_files_and_survives_damage(tmp_path):
    def run(sign, factor):
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        (tmp_path / "callee.py").write_text(CALLEE.format(sign=sign))
        settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.check_output(command, env=os.environ | settings, text=True).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    assert run("*", 2) == "10 compiled"
    assert run("*", 2) == "10 kept"
    assert run("*", 3) == "15 compiled"
    assert run("+", 3) == "8 compiled"
    files = list((tmp_path / "cache").rglob("*.nbc"))
    assert len(files) == 3
    for damage in (lambda content: content[:-99] + bytes(99), lambda content: b""):
        for file in files:
            file.write_bytes(damage(file.read_bytes()))
        assert run("+", 3) == "8 compiled"
    assert run("+", 3) == "8 kept"
