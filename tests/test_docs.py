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
# Each block of Python, with the block of text straight after it, if there is one.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
CODE = {page: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}


def output_of(*arguments, folder):
    """Runs Python as a user would: in a new process, with JAX's default of float32."""
    environment = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PYTHONUTF8": "1"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda page: page.name)
@pytest.mark.slow
def test_code_blocks_print_what_the_page_shows(page, tmp_path):
    blocks, shown = zip(*CODE[page])
    (script := tmp_path / "page.py").write_text("print(end='\\f')\n".join(blocks), "utf-8")
    assert output_of("-W", "error", script, folder=tmp_path).split("\f") == list(shown)
    assert all((ROOT / "docs/images" / picture.name).exists() for picture in tmp_path.glob("*.png"))


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_examples_run(example, tmp_path):
    output = output_of(example, folder=tmp_path)
    assert output and not re.search(r"\bnan\b", output)
    assert bool(list(tmp_path.glob("*.png"))) == ("savefig" in example.read_text("utf-8"))


@pytest.mark.slow
def test_the_constants_can_be_refitted(tmp_path):
    output = output_of(ROOT / "examples/benchmarks/refit.py", "--functions", "1", "--max-steps", "3", folder=tmp_path)
    shipped, refitted = map(float, re.findall(r"\| training \| \w+ \| (\S+)", output))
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


def test_every_flag_has_a_cause_and_a_cure():
    rows = re.findall(r"^\| `(\w+)` \|.+\|.+\|.+\|$", (ROOT / "docs/flags.md").read_text("utf-8"), re.M)
    assert rows == [flag.name for flag in tj.Status]


def test_the_files_that_the_manual_names_exist():
    files = [path.as_posix() for folder in ("taylorjax", "tests", "examples") for path in (ROOT / folder).rglob("*.py")]
    named = {name for page in PAGES for name in re.findall(r"[\w/]+\.py\b", page.read_text("utf-8"))}
    assert named and [name for name in named if not any(file.endswith("/" + name) for file in files)] == []


def test_links_between_pages_resolve():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([\w./]+)[)#]", page.read_text("utf-8"))]
    assert links and [link for link in links if not link.exists()] == []
