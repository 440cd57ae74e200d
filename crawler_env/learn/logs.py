"""The learning curve, for TensorBoard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from crawler_env import files
from crawler_env.errors import missing_extra
from crawler_env.learn.checkpoints import CurvePoint

Report = Callable[[CurvePoint], None]


@contextmanager
def logged(folder: files.PathLike | None, report: Report) -> Iterator[Report]:
    """Yields a report that also logs to the folder, if there is one."""
    if folder is None:
        yield report
        return
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise missing_extra("A log for TensorBoard", "tensorboard") from None
    # A whole path, since the library takes one that begins with s3: or gs: for a remote one.
    with SummaryWriter(str(files.writable_folder(folder).resolve())) as writer:

        def both(point: CurvePoint) -> None:
            writer.add_scalar("mean_reward", point.mean_reward, point.steps)
            writer.add_scalar("seconds", point.seconds, point.steps)
            report(point)

        yield both
