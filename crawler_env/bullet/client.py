"""Access to PyBullet: a quiet import, private clients, and tags that identify bodies."""

import ctypes
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any, NoReturn

from crawler_env.errors import InputError
from crawler_env.locks import process_lock

_streams_lock = process_lock()


def _flush_all() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, ValueError):
            stream.flush()
    with suppress(OSError, TypeError):
        ctypes.CDLL(None).fflush(None)


@contextmanager
def silenced(descriptor: int) -> Iterator[None]:
    """Drop what C code writes to this file descriptor.

    Threads take turns. Otherwise one would save the other's sink, and restore that for good.
    """
    with _streams_lock:
        try:
            saved = os.dup(descriptor)
        except OSError:  # A windowed program may have no such stream.
            yield
            return
        sink = os.open(os.devnull, os.O_WRONLY)
        try:
            _flush_all()
            os.dup2(sink, descriptor)
            yield
        finally:
            _flush_all()
            os.dup2(saved, descriptor)
            os.close(saved)
            os.close(sink)


class _NoPyBullet(InputError, ImportError):
    pass


try:
    with silenced(2):  # The import prints a banner.
        import pybullet as pybullet
except ImportError as error:
    raise _NoPyBullet(
        f"PyBullet cannot be imported ({error}). Its wheels before 3.2.7 do not work with NumPy 2; "
        'run: pip install "pybullet>=3.2.7"'
    ) from error

# The originals, which `SmoothGround` hides from an environment while that runs.
step_simulation = pybullet.stepSimulation
contact_points_of = pybullet.getContactPoints


def connect_privately(method: int = pybullet.DIRECT) -> int:
    """A new client that is never number 0, where calls with no `physicsClientId` would land."""
    client: int = pybullet.connect(method)
    if client == 0:
        client = pybullet.connect(method)
        pybullet.disconnect(0)
    if client < 0:
        raise InputError("PyBullet has no free client; close some engines, or use the batch engine")
    return client


def client_id(client: Any) -> int:
    """The id of a connected client, given as a number or as a `BulletClient`."""
    number = getattr(client, "_client", client)
    if isinstance(number, bool) or not isinstance(number, Integral):
        raise InputError(f"client is {client!r}; pass the number that pybullet.connect returned")
    require_connected(int(number))
    return int(number)


def require_connected(client: int) -> None:
    if client < 0 or not pybullet.isConnected(client):
        raise InputError(f"PyBullet client {client} is not connected; call pybullet.connect first")


def body_ids(client: int) -> list[int]:
    return [
        pybullet.getBodyUniqueId(index, client) for index in range(pybullet.getNumBodies(client))
    ]


def name_of(client: int, body: int) -> str:
    return str(pybullet.getBodyInfo(body, client)[1].decode(errors="replace")) or "unnamed"


def require_body(client: int, body: Any, role: str = "body") -> int:
    known = body_ids(client)
    if isinstance(body, bool) or not isinstance(body, Integral) or body not in known:
        names = [f"{each} ({name_of(client, each)})" for each in known[:20]]
        raise InputError(
            f"{role} {body!r} is not in client {client}; its bodies are: "
            + (", ".join(names) or "none")
        )
    return int(body)


def substeps_of(parameters: dict[str, Any]) -> int:
    """The client's own count of substeps, if it is stepped by hand."""
    if parameters["useRealTimeSimulation"]:
        raise InputError(
            "the client is in real-time mode, which drops external forces; call "
            "setRealTimeSimulation(0) and step it yourself"
        )
    return max(1, int(parameters["numSubSteps"]))


def checked_step(parameters: dict[str, Any], other_cure: str = "") -> float:
    """The client's time step, if forces applied before a step act over exactly that step."""
    if substeps_of(parameters) > 1:
        raise InputError(
            f"the client has numSubSteps={parameters['numSubSteps']}, which holds a stale "
            f"force over the substeps; {other_cure}set numSubSteps=0 and use a smaller time step"
        )
    return float(parameters["fixedTimeStep"])


def gravity_of(parameters: dict[str, Any]) -> list[float]:
    return [parameters[f"gravityAcceleration{axis}"] for axis in "XYZ"]


class OnLiveClient:
    """Something that acts on bodies in a PyBullet client, and so has no meaning apart from it."""

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "a plugin cannot be pickled or copied, since its bodies live in a PyBullet client of "
            "this process; send what it was made from, and make it anew with the other client"
        )


class Tag(OnLiveClient):
    """User data that shows whether a body still exists. Its id cannot, since PyBullet reuses ids.

    Only the body's own list of user data counts: a look-up by id or key may find a stale entry.
    """

    def __init__(self, client: int, body: int, key: str | None = None) -> None:
        self._client = client
        self._body = body
        self._key = (key or f"crawler-env {uuid.uuid4().hex}").encode()
        self._id = pybullet.addUserData(body, self._key.decode(), "tag", physicsClientId=client)
        self._place: int | None = 0  # In the body's list. None once the tag is gone.

    def alive(self) -> bool:
        body = self._body
        client = self._client
        place = self._place
        if place is None:
            return False
        try:
            # The count comes first, since PyBullet crashes on a place just past the end.
            if (
                place < pybullet.getNumUserData(body, client)
                and pybullet.getUserDataInfo(body, place, client)[1] == self._key
            ):
                return True
            self._place = self._find()
            if self._place is None:  # `syncBodyInfo` empties the lists, and this refills them.
                pybullet.syncUserData(physicsClientId=client)
                self._place = self._find()
        except pybullet.error:
            self._place = None
        return self._place is not None

    def _find(self) -> int | None:
        for place in range(pybullet.getNumUserData(self._body, self._client)):
            if pybullet.getUserDataInfo(self._body, place, self._client)[1] == self._key:
                return place
        return None

    def remove(self) -> None:
        if self.alive():
            pybullet.removeUserData(self._id, self._client)
            self._place = None
