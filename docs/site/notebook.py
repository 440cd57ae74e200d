"""Writes docs/tutorial.ipynb from docs/tutorial.md. Run it after each change of the tutorial."""

import json
import re
from pathlib import Path

DOCS = Path(__file__).parents[1]


def notebook_text() -> str:
    parts = re.split(r"(?ms)^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"))
    kinds = {"cell_type": "markdown"}, {"cell_type": "code", "execution_count": None, "outputs": []}
    cells = [
        {**kinds[k % 2], "id": f"cell-{k}", "metadata": {}, "source": part.strip().splitlines(True)}
        for k, part in enumerate(parts)
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = {"cells": cells, "metadata": {"kernelspec": kernel}}
    return json.dumps(notebook | {"nbformat": 4, "nbformat_minor": 5}, indent=1) + "\n"


if __name__ == "__main__":
    (DOCS / "tutorial.ipynb").write_text(notebook_text(), "utf-8")
