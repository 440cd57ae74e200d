"""Which files hold work that an output must not replace unasked.

Stored work is known by what all of it shares, so a new kind is guarded as soon as it is written:
it is an archive, it states its format, or it lies in the folder of a long run.
"""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

# A command that is run again replaces its own trajectory, as it does its pictures.
_REPLACEABLE_KIND = "trajectory"
_RESUMED_FROM = ("checkpoint.npz", "sweep.json")  # One of these marks a run's folder.
_FORMAT_LINE = re.compile(r"""^\s*["']?format["']?\s*[=:]\s*\d""", re.MULTILINE)  # TOML or JSON
_HEAD_BYTES = 2**16


def stored_work_in(path: Path) -> str | None:
    """What an existing file holds, in words for a message, or None if it may be replaced."""
    from crawler_env import archives, files

    kind = archives.archive_kind(path)
    if kind == _REPLACEABLE_KIND:
        return None
    if zipfile.is_zipfile(path):  # An NPZ file with no kind may be a robot, or a plugin's state.
        return "stored arrays" if kind is None else f"a stored {kind}"
    folder = path.resolve().parent
    if any((folder / name).exists() for name in _RESUMED_FROM):
        return f"a result of the run in {folder}"
    with suppress(OSError), path.open("rb") as file:
        if _FORMAT_LINE.search(files.decoded(file.read(_HEAD_BYTES))):
            return "a model or other stored work"
    return None
