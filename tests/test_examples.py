"""The examples of the README, the manual and the docstrings.

Python runs whole. A config or a `jaxeco` command runs until it starts to solve, by when it has
read and checked all its input.
"""

import contextlib
import doctest
import importlib
import re
import shlex
import tomllib
from pathlib import Path

import pytest

from jaxeco.cli import main
from jaxeco.cli.config import load_config
from jaxeco.cli.demo_series import CHEMOSTAT
from jaxeco.io.public_data import PUBLIC_SERIES

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
# Pages that open with the same block share its model, and so what was traced for that.
OPENINGS = {}


def containing(marker, paths):
    found = [path.relative_to(ROOT) for path in paths if marker in path.read_text(encoding="utf-8")]
    return sorted(path.as_posix() for path in found)


def blocks(page, language):
    """Each block, after as many empty lines as give errors the line numbers of the page."""
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


class Solving(BaseException):
    """A command has accepted its input."""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tables():
    """The files that the examples take a reader to have."""
    columns = CHEMOSTAT.times, CHEMOSTAT["x"], CHEMOSTAT["y"]
    rows = "".join(f"\n{t},{x},{y}" for t, x, y in zip(*columns, strict=True))
    for name in ("lab.csv", "chemostat.csv"):
        Path(name).write_text("day,algae,rotifers" + rows)
    Path("pelts.csv").write_text("Year,Hare,Lynx" + rows)


@pytest.mark.parametrize("page", containing("```python", PAGES))
def test_page(page):
    def run(block, names):
        exec(compile(block, str(ROOT / page), "exec"), names)
        return names

    first, *others = blocks(page, "python")
    if first.strip() not in OPENINGS:
        OPENINGS[first.strip()] = run(first, {"__name__": "example"})
    names = dict(OPENINGS[first.strip()])
    for block in others:
        run(block, names)
    for picture in ROOT.glob(f"docs/images/{Path(page).stem}/*"):
        assert Path(picture.name).is_file()


def test_the_readme_and_the_tutorial_open_with_one_model():
    readme, tutorial = (blocks(page, "python")[0] for page in ("README.md", "docs/tutorial.md"))
    assert readme.strip() == tutorial.strip()


@pytest.mark.parametrize("page", containing("```py\n", PAGES))
def test_only_examples_for_a_cluster_go_unrun(page):
    for block in blocks(page, "py"):
        compile(block, page, "exec")
        assert "SLURMCluster" in block


@pytest.mark.parametrize("page", containing("```toml", PAGES))
def test_configs(page, tables):
    for block in blocks(page, "toml"):
        given = tomllib.loads(block)
        # A fragment gets the tables that it leaves out.
        if "model" not in given:
            block += '[model]\nname = "rosenzweig_macarthur"\n'
        if "question" not in given:
            block += "[question]\n"
            block += 'name = "fit"' if "data" in given else 'name = "simulate"\ntimes = [0, 1]'
        elif given["question"]["name"] in ("fit", "sample", "abc") and "data" not in given:
            block += '[data]\nfile = "lab.csv"\nobserve = { x = "algae" }'
        Path("example.toml").write_text(block, encoding="utf-8")
        assert load_config(Path("example.toml")).tables.keys() >= given.keys()


def check_jaxeco(*arguments):
    with contextlib.suppress(Solving):
        assert main(arguments) == 0


def check_pip(*arguments):
    """The extras that it names exist."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for extras in re.findall(r"\[(.*?)\]", arguments[-1]):
        assert set(extras.split(",")) <= project["optional-dependencies"].keys()


def check_python(script, *arguments):
    """An experiment takes minutes, so this checks only that it and its options exist."""
    source = (ROOT / script).read_text(encoding="utf-8")
    for option in (word for word in arguments if word.startswith("--")):
        assert re.search(rf"\b{option[2:].replace('-', '[-_]')}\b", source)


def stand_in_for_download(match):
    assert match[1] in PUBLIC_SERIES
    return "pelts.csv"


@pytest.mark.parametrize("page", containing("```sh", PAGES))
def test_commands(page, tables, monkeypatch):
    def integrate(*arguments, **options):
        raise Solving

    monkeypatch.setattr("jaxeco.solve.ensemble.Ensemble.integrate", integrate)
    checks = {"jaxeco": check_jaxeco, "pip": check_pip, "python": check_python}
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    script = re.sub(r"\$\(jaxeco data fetch (\S+)\)", stand_in_for_download, script)
    for command in re.split(r"\n|&&", script):
        if (words := shlex.split(command, comments=True)) and words != ["pytest"]:
            checks[words[0]](*words[1:])


@pytest.mark.parametrize("source", containing(">>> ", ROOT.glob("jaxeco/**/*.py")))
def test_docstrings(source):
    outcome = doctest.testmod(importlib.import_module(source.removesuffix(".py").replace("/", ".")))
    assert outcome.attempted
    assert not outcome.failed
