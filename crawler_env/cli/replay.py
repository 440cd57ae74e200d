"""`crawler replay`."""

from pathlib import Path
from typing import Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs, Plot
from crawler_env.cli.watching import Size, Speed, Video, checked_speed, pixels_in
from crawler_env.errors import InputError


def replay(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Trajectories from `--out`. A web page takes up to four."
        ),
    ],
    video: Video = None,
    plot: Plot = None,
    size: Size = "480x360",
    speed: Speed = 1.0,
    force: Force = False,
) -> None:
    """Show a saved run in the window, or write it as a web page or a video."""
    from crawler_env import view
    from crawler_env.runs.trajectory import load_trajectory
    from crawler_env.view.replay import MOST_RUNS
    from crawler_env.view.video import checked_video_path

    outputs = Outputs(*runs, force=force)
    speed = checked_speed(speed)
    width, height = pixels_in(size)
    video = outputs.claim(video and checked_video_path(video, width, height))
    plot = outputs.claim_figure(plot)
    is_page = video is not None and video.suffix.lower() == ".html"
    if len(runs) > 1 and (plot or not is_page):
        raise InputError("only a web page shows several runs; give just --video both.html")
    if len(runs) > MOST_RUNS:
        raise InputError(f"there are {len(runs)} runs; give {MOST_RUNS} at most")
    by_stem = len({path.stem for path in runs}) == len(runs)
    loaded = {path.stem if by_stem else str(path): load_trajectory(path) for path in runs}
    first = next(iter(loaded.values()))
    with outputs:
        if is_page:
            outputs.write(video, lambda path: view.save_replay(loaded, path, speed=speed))
        elif video:
            options = {"speed": speed, "width": width, "height": height}
            outputs.write(video, lambda path: view.save_video(first, path, **options))  # type: ignore[arg-type]
        elif not plot:
            from crawler_env.scene.playback import HINT, play_back

            terminal.say(f"In the window, {HINT}   ctrl + drag: orbit")
            play_back(first, speed)
        if plot:
            from crawler_env.view.plots import overview

            outputs.draw(plot, lambda: overview(first))
