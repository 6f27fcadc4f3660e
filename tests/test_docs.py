"""The manual and the examples must run."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

import taylorjax as tj

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M) for page in PAGES}


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda page: page.name)
@pytest.mark.slow
def test_code_blocks_run(page):
    namespace = {}
    exec(compile("\n".join(CODE[page]), page.name, "exec"), namespace)
    assert namespace["tj"] is tj


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_examples_run(example, tmp_path):
    environment = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(
        [sys.executable, example], env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout and not re.search(r"\bnan\b", done.stdout)
    assert bool(list(tmp_path.glob("*.png"))) == ("savefig" in example.read_text("utf-8"))


@pytest.mark.slow
def test_the_constants_can_be_refitted():
    command = [sys.executable, ROOT / "examples/benchmarks/refit.py", "--functions", "1", "--max-steps", "3"]
    done = subprocess.run(
        command, env={**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    shipped, refitted = map(float, re.findall(r"\| training \| \w+ \| (\S+)", done.stdout))
    assert refitted < shipped


def test_the_reference_has_every_public_name():
    names = [f"tj.{name}" for name in tj.__all__] + [f"`{name}`" for name in tj.Status.__members__]
    names += [f"tj.{part}.{name}" for part in ("filtering", "optim", "plot") for name in getattr(tj, part).__all__]
    for kind in (
        tj.Posterior,
        tj.Derivatives,
        tj.Coefficients,
        tj.Surrogate,
        tj.Propagation,
        tj.Laplace,
        tj.optim.State,
    ):
        names += [f".{name}" for name in dir(kind) if not name.startswith("_")]
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in names if not re.search(re.escape(name) + r"(?!\w)", reference)] == []


def test_links_between_pages_resolve():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([\w./]+)[)#]", page.read_text("utf-8"))]
    assert links and [link for link in links if not link.exists()] == []
