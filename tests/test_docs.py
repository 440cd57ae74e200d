"""The manual's code runs, its commands parse, and its links lead somewhere."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from importlib import import_module

import nbformat
import pytest
import typer
from nbclient import NotebookClient
from support import ROOT, call

import crawler_env as ce
from crawler_env import bodies
from crawler_env.cli.main import app as crawler
from crawler_env.model.sections import CONSTANTS
from crawler_validation.cli import app as validate

PUBLIC = ("", "analysis", "bodies", "envs", "fitting", "gradients", "gradients.torch", "learn",
          "studies", "view")  # fmt: skip
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
PAGES += sorted((ROOT / "docs").glob("*.md"))
PROGRAMS = {"crawler": crawler, "crawler-validate": validate}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language) and page.stem != "tutorial"]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.stem)


@pytest.mark.slow
@pages_with("python")
def test_the_python_runs(page, tmp_path):
    program = "\n".join(blocks(page, "python"))
    if "import torch" in program:
        pytest.importorskip("torch")
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr.decode()


@pages_with("sh")
def test_the_commands_parse(page):
    lines = "".join(blocks(page, "sh")).replace("&&", "\n").replace(".venv/bin/", "").splitlines()
    commands = [shlex.split(line.partition(">")[0], comments=True) for line in lines]
    ours = [words for words in commands if words and words[0] in PROGRAMS]
    for program, name, *arguments in ours:
        command = typer.main.get_command(PROGRAMS[program]).commands[name]
        assert not command.make_context(name, arguments).args


@pages_with("toml")
def test_the_model_files_load(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "model.toml").write_text(text)
        if page.stem == "worlds":  # A world has no body of its own.
            assert bodies.in_world("triangle", tmp_path / "model.toml").objects
        else:
            assert ce.load_model(tmp_path / "model.toml").link_count


def test_every_link_has_its_target():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_every_constant_and_bundled_model_is_described():
    page = "".join((ROOT / f"docs/{x}.md").read_text("utf-8") for x in ("models", "model-keys"))
    assert not [name for name in (*CONSTANTS, *ce.bundled_models()) if f"`{name}`" not in page]


def test_the_animation_is_small():
    assert (ROOT / "docs/images/crawl.gif").stat().st_size < 1.5e6


@pytest.mark.slow
def test_the_tutorial_is_its_notebook_and_that_trains_a_walker(tmp_path, monkeypatch):
    text = (ROOT / "docs/tutorial.ipynb").read_text("utf-8")
    current = runpy.run_path(ROOT / "docs/site/notebook.py")["notebook_text"]()
    assert text == current, "run docs/site/notebook.py"
    assert "```" not in text  # So every block of the page is a cell.
    monkeypatch.chdir(tmp_path)
    notebook = NotebookClient(nbformat.reads(text, 4), timeout=600, startup_timeout=200).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    printed = "".join(each.get("text", "") for each in outputs)
    assert re.search(r"0\.5 0\.0466.*0\.25 0\.0117.*firm -0\.18.*native -0\.18", printed, re.S)
    assert int(re.search(r"went (-?\d+) voxels", printed)[1]) > 3  # Its own length
    assert sum("text/html" in each.get("data", ()) for each in outputs) == 4


def test_the_pages_are_short_and_all_in_the_readme():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert len(readme.split()) < 700
    manual = [page for page in PAGES if page.name != "CHANGELOG.md"]
    assert [page.name for page in manual if len(page.read_text("utf-8").split()) > 1200] == []
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


def test_the_version_is_the_same_everywhere():
    assert f'\nversion = "{ce.__version__}"' in (ROOT / "pyproject.toml").read_text("utf-8")
    assert f"\nversion: {ce.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_a_docstring(name):
    if name == "gradients.torch":
        pytest.importorskip("torch")
    module, bare = import_module(f"crawler_env.{name}".rstrip(".")), []
    for each in (getattr(module, export) for export in module.__all__):
        if (each.__doc__ or f"{each.__name__}(").startswith(f"{each.__name__}("):
            bare.append(each.__name__)
        ours = [x for x in getattr(each, "__mro__", ()) if x.__module__.startswith("crawler_env")]
        for member in {key for owner in ours for key in vars(owner) if not key.startswith("_")}:
            found = getattr(each, member, None)
            if (inspect.isfunction(found) or isinstance(found, property)) and not inspect.getdoc(
                found
            ):
                bare.append(f"{each.__name__}.{member}")
    assert bare == []


def test_the_help_groups_the_commands_and_shows_flags_bare():
    said = call("crawler", "--help").stdout + call("crawler", "run", "--help").stdout
    assert "Train and search" in said
    assert "bool" not in said
