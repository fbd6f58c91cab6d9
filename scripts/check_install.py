"""Install the last commit outside the checkout, from a wheel and from a git URL, and use it.

Each environment gets links to exactly the packages that omnigym declares, taken from the running
Python's. So nothing is downloaded, and a dependency that is not declared is not there.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def run(*command: object, cwd: Path, code: int = 0, **variables: str) -> str:
    """A command's standard output, or its standard error if it is meant to fail."""
    arguments, environment = [str(part) for part in command], os.environ | variables
    done = subprocess.run(arguments, cwd=cwd, env=environment, capture_output=True, text=True)
    if done.returncode != code:
        sys.exit(f"{' '.join(arguments)} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stderr if code else done.stdout


def expect(claim: str, holds: bool) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def link(lines: list[str], packages: Path, extras: frozenset[str] = frozenset()) -> None:
    """Link the requirements in ``lines``, and theirs, into the folder ``packages``."""
    for wanted in map(Requirement, lines):
        if wanted.marker and not any(wanted.marker.evaluate({"extra": e}) for e in {"", *extras}):
            continue
        found = metadata.distribution(wanted.name)
        tops = {file.parts[0] for file in found.files or ()} - {"..", "__pycache__"}
        new = [top for top in tops if not (packages / top).exists()]
        for top in new:
            (packages / top).symlink_to(str(found.locate_file(top)))
        if new or wanted.extras:
            link(found.requires or [], packages, frozenset(wanted.extras))


def install(folder: Path, source: object, extra: str | None = None) -> tuple[Path, Path]:
    """A new environment with omnigym from ``source``: its command, and its package folder."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    link(PROJECT["dependencies"] + PROJECT["optional-dependencies"].get(extra, []), packages)
    link(["setuptools"], packages)  # to build from the git URL
    pip = (sys.executable, "-m", "pip", "--python", folder / "bin/python", "install")
    run(*pip, "--no-deps", "--no-build-isolation", source, cwd=folder)
    return folder / "bin/omnigym", packages / "omnigym"


def check_core(folder: Path, wheel: Path) -> None:
    command, package = install(folder, wheel)
    installed = {path.name for path in package.parent.iterdir() if not path.is_symlink()}
    expect("the wheel holds one package", sum("dist-info" not in n for n in installed) == 1)
    tracked = run("git", "ls-files", cwd=ROOT / "omnigym").splitlines()
    expect("the wheel ships every file", all((package / name).exists() for name in tracked))

    # Permissions do not stop root, so files stand wherever a cache folder would be made.
    for cache in list(package.rglob("__pycache__")):
        subprocess.run(["rm", "-r", cache], check=True)
        cache.touch()
    nowhere = str(package / "py.typed" / "home")
    sealed = {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    value = json.loads(run(command, "solve", "paper", "--json", cwd=folder, **sealed))["value"]
    expect("solve works where no cache can be written", abs(value - 190.402139) < 2e-4)
    expect("nothing was cached", not list(package.rglob("*.nbc")))

    cached = {"NUMBA_CACHE_DIR": os.environ.get("NUMBA_CACHE_DIR") or str(folder / "cache")}
    scores = json.loads(run(command, "score", "nt", "--json", cwd=folder, **cached))
    expect("score works without torch", abs(scores[0]["gap"] - 0.0518) < 1e-4)
    run(command, "benchmark", "nt", "-s", "scarce", "--published", cwd=folder, **cached)
    expect("benchmark writes its report without torch", bool(list(folder.glob("*/**/report.html"))))
    (folder / "log.csv").write_text("date,store\n2024-01-31,web\n")
    for extra, *arguments in [("train", "demo"), ("orders", "fit", "log.csv", "--online", "web")]:
        message = run(command, *arguments, cwd=folder, code=2)
        expect(f"{arguments[0]} names its missing extra", f"omnigym[{extra}]" in message)


def check_training(folder: Path) -> None:
    command, _ = install(folder, f"git+{ROOT.as_uri()}", "train")
    run(command, "demo", "--samples", "50000", cwd=folder)
    expect("demo runs from a git install with the train extra", (folder / "demo.png").exists())


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        folder = Path(scratch)
        training = pool.submit(check_training, folder / "train")
        run("git", "clone", "--quiet", ROOT, "source", cwd=folder)
        run(sys.executable, "-m", "build", "--no-isolation", "-o", ".", "source", cwd=folder)
        check_core(folder / "core", next(folder.glob("*.whl")))
        training.result()


if __name__ == "__main__":
    main()
