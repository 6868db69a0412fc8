"""What popledger assumed, estimated or found doubtful while it worked."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Notice:
    """A ``note`` records a routine assumption. A ``warning`` is a reason to doubt the result."""

    level: Literal["note", "warning"]
    text: str


class PopledgerWarning(UserWarning):
    """Carries a notice that is given outside :func:`collect_notices`, so that none is lost."""


_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


@contextmanager
def collect_notices() -> Iterator[list[Notice]]:
    """Keep the notices given inside the block in a list, instead of raising Python warnings.

    >>> with collect_notices() as notices:
    ...     note("Ages 90 and over were summed.")
    >>> notices
    [Notice(level='note', text='Ages 90 and over were summed.')]
    """
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


def note(text: str) -> None:
    give(Notice("note", text))


def warn(text: str) -> None:
    give(Notice("warning", text))


def give(notice: Notice) -> None:
    notices = _collected.get()
    if notices is None:
        warnings.warn(notice.text, PopledgerWarning, stacklevel=3)
    elif notice not in notices:
        notices.append(notice)
