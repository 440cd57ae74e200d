"""The manual's code runs, its commands parse, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest
import typer
from support import ROOT

import crawler_env as ce
from crawler_env import bodies
from crawler_env.cli.main import app as crawler
from crawler_env.model.sections import CONSTANTS
from crawler_validation.cli import app as validate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"crawler": crawler, "crawler-validate": validate}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.stem)


@pages_with("python")
def test_the_python_runs(page, tmp_path):
    program = "\n".join(blocks(page, "python"))
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr.decode()


@pages_with("sh")
def test_the_commands_parse(page):
    lines = "".join(blocks(page, "sh")).replace("&&", "\n").splitlines()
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
    page = (ROOT / "docs/models.md").read_text("utf-8")
    assert not [name for name in (*CONSTANTS, *ce.bundled_models()) if f"`{name}`" not in page]


def test_the_animation_is_small():
    assert (ROOT / "docs/images/crawl.gif").stat().st_size < 1.5e6
