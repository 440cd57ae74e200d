"""The points of the learning curve, and their log for TensorBoard."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from crawler_env import files
from crawler_env.errors import missing_extra


class CurvePoint(NamedTuple):
    """One rollout on the learning curve. Its rewards include the noise of exploration.

    mean_reward: of an action in this rollout.
    mean_return: of the latest whole episodes, or None if none has ended since the run began or
        was resumed.
    """

    steps: int
    seconds: float
    mean_reward: float
    mean_return: float | None = None


Report = Callable[[CurvePoint], None]


@contextmanager
def logged(folder: files.PathLike | None, report: Report, steps_done: int = 0) -> Iterator[Report]:
    """Yield a report that first writes each point to TensorBoard's folder, if there is one.

    steps_done: where a resumed run begins. TensorBoard hides what a killed run logged after that.
    """
    if folder is None:
        yield report
        return
    try:
        # `SummaryWriter` leaves points in a thread's queue, which even its `flush` does not empty.
        from tensorboardX.event_file_writer import EventsWriter
        from tensorboardX.proto.event_pb2 import Event, SessionLog
        from tensorboardX.summary import scalar
    except ImportError:
        raise missing_extra("A log for TensorBoard", "tensorboard") from None
    # A whole path, since the library takes one that begins with s3: or gs: for a remote one.
    prefix = files.writable_folder(folder).resolve() / "events"
    # Without a suffix, a run that begins in the same second as another would replace its log.
    with closing(EventsWriter(str(prefix), f".{uuid.uuid4().hex[:8]}")) as writer:
        if steps_done:
            restart = SessionLog(status=SessionLog.START)
            writer.write_event(
                Event(wall_time=time.time(), step=steps_done + 1, session_log=restart)
            )

        def log_and_report(point: CurvePoint) -> None:
            for name, value in point._asdict().items():
                if name != "steps" and value is not None:
                    summary = scalar(name, value)
                    writer.write_event(
                        Event(wall_time=time.time(), step=point.steps, summary=summary)
                    )
            writer.flush()
            report(point)

        yield log_and_report
