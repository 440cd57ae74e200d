"""How a model and a trajectory show themselves in a notebook."""

import html
import io

import numpy as np
from PIL import Image

from crawler_env.model.model import Model
from crawler_env.runs.trajectory import Trajectory
from crawler_env.scene.painter import Painter
from crawler_env.scene.snapshot import Snapshot, snapshot_in
from crawler_env.view.replay import Reel, page_of, reel_of

_MOST_BYTES = 2**21  # A notebook keeps every output.
_HEIGHTS = {Model: 340, Trajectory: 600}


def html_of(shown: Model | Trajectory) -> str:
    """The replay page, in a frame that cannot reach the notebook."""
    if isinstance(shown, Trajectory):
        reel = reel_of(
            shown, 1.0 if 0.3 < shown.model.tempo < 3 else shown.model.tempo, _MOST_BYTES
        )
    else:
        reel = Reel(shown, 1.0)
        reel.shoot(0.0, lambda: _last_of(shown))
    page = html.escape(page_of({reel.model.name: reel}))
    height = _HEIGHTS[Trajectory if isinstance(shown, Trajectory) else Model]
    return (
        f'<div><iframe sandbox="allow-scripts" title="Replay" srcdoc="{page}" '
        f'style="width: 100%; height: {height}px; border: 0"></iframe></div>'
    )


def png_of(shown: Model | Trajectory) -> bytes:
    """For viewers that run no scripts."""
    painter = Painter(shown.model if isinstance(shown, Trajectory) else shown)
    Image.fromarray(painter.paint(_last_of(shown))).save(picture := io.BytesIO(), "png")
    return picture.getvalue()


def _last_of(shown: Model | Trajectory) -> Snapshot:
    if isinstance(shown, Trajectory):
        return snapshot_in(shown, -1)
    return Snapshot(0.0, shown.positions, np.zeros(shown.positions.shape), shown.rest_length)
