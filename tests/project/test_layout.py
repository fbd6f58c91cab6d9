"""Which module may import which."""

import ast

from cases import ROOT

ORDER = "model exact envs baselines scoring planning agents orders studies plots cli".split()  # noqa: SIM905
HELPERS = {"arrays", "errors", "files", "jit"}  # these come before all packages
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in (ROOT / "omnigym").rglob("*.py")
    if path.parent.name != "omnigym" or path.stem in HELPERS
}


def imports(tree):
    """What each imported name stands for."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((each.asname or each.name, prefix + each.name) for each in node.names)


def rank(name):
    package = [*name.split("."), "cli"][1]  # omnigym itself offers everything
    return (
        -1
        if package in {*HELPERS, "__version__"}
        else ORDER.index(package if package in ORDER else "cli")
    )


def test_imports_point_one_way():
    assert {name.split(".")[1] for name in TREES} == {*ORDER, *HELPERS}
    assert not [
        (module, name)
        for module, tree in TREES.items()
        for _, name in imports(tree)
        if name.split(".")[0] == "omnigym" and rank(name) > rank(module)
    ]


def test_only_the_agents_import_torch():
    heavy = {"torch", "stable_baselines3", "sb3_contrib"}
    users = {
        module.split(".")[1]
        for module, tree in TREES.items()
        if heavy & {name.split(".")[0] for _, name in imports(tree)}
    }
    assert users == {"agents"}


def test_no_cached_kernel_calls_into_another_file():
    """numba would keep such a caller's old machine code after its callee has changed."""
    kernels = {
        f"{module}.{node.name}": (module, node)
        for module, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef)
        and any(ast.unparse(each).endswith("kernel") for each in node.decorator_list)
    }
    crossing = set()
    for module, node in kernels.values():
        names = dict(imports(TREES[module]))
        for call in (each for each in ast.walk(node) if isinstance(each, ast.Call)):
            head, dot, rest = ast.unparse(call.func).partition(".")
            if f"{names.get(head)}{dot}{rest}" in kernels:
                crossing.add(ast.unparse(node.decorator_list[0]))
    assert crossing == {"uncached_kernel"}
