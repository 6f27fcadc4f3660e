"""The rules of docs/architecture.md."""

import ast
import importlib
import pathlib

import pytest

import taylorjax as tj

ROOT = pathlib.Path(tj.__file__).parent
SOURCES = {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
# Each may import only those on later lines.
LAYERS = """
    __init__
    filtering plot storage
    likelihood
    optim
    surrogate uncertainty
    expansion maps propagation
    errors
    inference
    posterior
    kernels differentiation
    program printing
    polynomials
    numerics
    loops
    layout status checks sharding
"""
WITHIN_DIFFERENTIATION = """
    __init__
    methods
    expansion nested directional data
    strategy
    passes reverse
    rules
    series
"""


def ranks(layers):
    return {name: rank for rank, line in enumerate(layers.splitlines()) for name in line.split()}


def imports():
    """Pairs of a file and a name that it imports, each as its parts below the top package."""
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for top, *name in (prefix + alias.name.split(".") for alias in node.names):
                    if top == "taylorjax":
                        yield path.removesuffix(".py").split("/"), name


@pytest.mark.parametrize(("within", "layers"), [([], LAYERS), (["differentiation"], WITHIN_DIFFERENTIATION)])
def test_imports_point_down(within, layers):
    rank, depth = ranks(layers), len(within)
    pairs = {(user[depth], name[depth]) for user, name in imports() if user[:depth] == name[:depth] == within}
    assert pairs and [(user, used) for user, used in pairs if user != used and rank[user] >= rank[used]] == []


def test_packages_are_used_through_their_interfaces():
    crossing = [(user, name) for user, name in imports() if user[0] != name[0] and (ROOT / name[0]).is_dir()]
    listed = {name[0]: importlib.import_module(f"taylorjax.{name[0]}").__all__ for _, name in crossing}
    # The `__all__` of `optim` is public, so the packages above it have an interface of their own.
    listed["optim"] = ["internal"]
    assert crossing and [(user, name) for user, name in crossing if name[1:] and name[1] not in listed[name[0]]] == []


def test_no_file_uses_the_private_names_of_another():
    found = [(user, name) for user, name in imports() if name[-1].startswith("_")]
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_asdict"}
        stored = (node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store))
        own |= {getattr(node, "id", None) or getattr(node, "attr", None) for node in stored}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        found += [(path, name) for name in used - own if name.startswith("_") and not name.endswith("__")]
    assert found == []


def test_tests_mirror_the_packages():
    tests = pathlib.Path(__file__).parent
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert {path.parent.name for path in tests.glob("*/test_*.py")} == packages
