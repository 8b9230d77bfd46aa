"""Imports point down the table in docs/architecture.md, and models use only public names."""

import ast
import re

import tbcal

# A fit draws its own page, and imports the report only when it is asked for one.
UPWARD = {("fit", "report")}


def imports(path, top):
    """The absolute name of everything that a file imports, given the package at `top`."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].relative_to(top.parent).parts if node.level else ()
            module = ".".join([*base, *filter(None, [node.module])])
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down(root):
    table = re.findall(r"(?m)^\| [^|]+ \| (`.+`) \|", (root / "docs/architecture.md").read_text())
    depth = {name: i for i, row in enumerate(table) for name in re.findall(r"`(\w+)/?`", row)}
    upward, top = set(), root / "tbcal"
    for path in top.rglob("*.py"):
        own = path.relative_to(top).parts[0].removesuffix(".py")
        for name in () if own.startswith("__") else imports(path, top):
            package, _, rest = name.partition(".")
            other = rest.partition(".")[0]
            if package == "tbcal" and other != "__version__" and depth[other] < depth[own]:
                upward.add((own, other))
    assert upward == UPWARD


def test_models_use_only_public_names_and_not_each_other(root):
    top, seen = root / "models", set()
    for path in top.rglob("*.py"):
        for name in imports(path, top):
            package, *rest = name.split(".")
            if package == "tbcal" and rest:
                seen.add(rest[0])
            elif package == "models":
                assert rest[0] == path.parent.name, path
    assert {"Study", "Flow"} <= seen <= set(tbcal.__all__)
