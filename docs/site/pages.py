"""The web site's pages that are not in docs/, and its menu, which is the README's table."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
MODULES = ("", "bodies", "envs", "learn", "view", "gradients", "gradients.torch", "analysis",
           "studies", "fitting")  # fmt: skip
NAMES = [f"crawler_env.{each}".rstrip(".") for each in MODULES]
_OWN_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CHANGELOG.md": "CHANGELOG.md",
}


def on_config(config: Any) -> None:
    table = (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]
    rows = re.findall(r"(?m)^\| ([^|]+) \| (\[.*)", table)
    config.nav = [
        {"Home": "index.md"},
        *({title: re.findall(r"\((?:docs/)?([\w-]+\.md)\)", links)} for title, links in rows),
        {"Reference": [f"reference/{name}.md" for name in NAMES]},
    ]
    config.not_in_nav = type(config.exclude_docs).from_lines(["/files/"])


def on_files(files: Files, config: Any) -> Files:
    pages = {f"reference/{name}.md": _reference(name) for name in NAMES}
    pages |= {page: (ROOT / source).read_text("utf-8") for source, page in _OWN_PAGES.items()}
    shown = [ROOT / "LICENSE", ROOT / "CITATION.cff", ROOT / "crawler_env/engines/core.py"]
    for path in (*shown, *(ROOT / "examples").glob("*.py")):
        language = "python" if path.suffix == ".py" else "text"
        text = f"# {path.name}\n\n````{language}\n{path.read_text('utf-8')}````\n"
        pages[f"files/{path.name}.md"] = text
    for uri, content in pages.items():
        files.append(File.generated(config, uri, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links lead to files of the clone, and must now lead to their pages."""
    outside = r"\]\((?:\.\./[\w/]+/(\w+\.py)|(LICENSE|CITATION\.cff))\)"
    linked = re.sub(outside, lambda found: f"](files/{found[1] or found[2]}.md)", markdown)
    return linked.replace("](docs/", "](")


def _reference(name: str) -> str:
    module = import_module(name)
    members = (getattr(module, each) for each in module.__all__)
    entries = [f"::: {each.__module__}.{each.__name__}" for each in members if callable(each)]
    return "\n\n".join([f"# `{name}`", module.__doc__ or "", *entries])
