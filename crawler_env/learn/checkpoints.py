"""A training run's whole state, as plain arrays."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from crawler_env import archives
from crawler_env.errors import InputError
from crawler_env.learn.network import Array
from crawler_env.learn.plan import TrainingPlan

FILE_NAME = "checkpoint.npz"
KIND = "checkpoint"


@dataclass
class CurvePoint:
    """One rollout on the learning curve. Its rewards include the noise of exploration.

    mean_reward: of an action in this rollout.
    mean_return: of the latest whole episodes, or None if none has ended since the run began or
        was resumed.
    """

    steps: int
    seconds: float
    mean_reward: float
    mean_return: float | None = None


class Checkpoint(NamedTuple):
    plan: TrainingPlan
    curve: list[CurvePoint]
    arrays: dict[str, Array]

    def save(self, folder: Path) -> None:
        header = {"plan": self.plan.packed(), "curve": [asdict(point) for point in self.curve]}
        archives.save_archive(folder / FILE_NAME, KIND, header, self.arrays)


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / FILE_NAME
    if not path.exists():
        raise InputError(f"{folder} holds no checkpoint; leave out `resume`, or change `out`")
    header, arrays = archives.load_archive(path, KIND)
    try:
        return Checkpoint(
            TrainingPlan.unpacked(header["plan"], str(path)),
            [CurvePoint(**point) for point in header["curve"]],
            arrays,
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}); train into another `out`") from None
