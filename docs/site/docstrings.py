"""Docstrings give an argument as `name: meaning` at the start of a line. These become lists."""

import re
from typing import Any

import griffe


class ArgumentLists(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            listed = r"(?m)^([a-z_]\w*(?:, \w+)*): "
            obj.docstring.value = re.sub(listed, r"\n- **`\1`**: ", obj.docstring.value)
