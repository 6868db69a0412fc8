"""How a run's stages are carried out and shown: directly, or as Prefect tasks."""

import errno
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from ..schemas import InputError

Result = TypeVar("Result")

RETRY_WAITS = (1.0, 5.0, 20.0)
"""The seconds before each further try of a stage."""

_PASSING = {errno.EAGAIN, errno.EBUSY, errno.EINTR, errno.EIO, errno.ESTALE, errno.ENETDOWN, errno.ENETUNREACH}


class InputChangedError(OSError):
    """A file was being replaced while it was read."""


def is_passing(error: BaseException) -> bool:
    """Whether trying again may help. It never does for bad data, or for a full disk."""
    if isinstance(error, InputError) or not isinstance(error, OSError):
        return False
    return isinstance(error, InputChangedError | ConnectionError | TimeoutError) or error.errno in _PASSING


class Runner:
    """Runs each stage as it is, in silence."""

    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        for wait in RETRY_WAITS:
            try:
                return self.show(name, work)
            except OSError as error:
                if not is_passing(error):
                    raise
                self.tell(f"{error}. Trying again in {wait:g} s.")
                time.sleep(wait)
        return self.show(name, work)

    def show(self, name: str, work: Callable[[], Result]) -> Result:
        """Do the work, and show that it is being done."""
        return work()

    def tell(self, text: str) -> None:
        """Give a message of progress."""

    def log(self, level: str, text: str) -> None:
        """Record a notice with the stage that gave it. The result lists all notices in any case."""

    def record(self, key: str, description: str, rows: Callable[[], Sequence[Mapping[str, object]]]) -> None:
        """Attach a small table to the run."""
