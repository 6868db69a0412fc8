"""Errors that the user can mend, and the wording that they share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

LISTED = 5
"""How many problems of one kind are spelt out before the rest are counted."""


class InputError(ValueError):
    """The study, a file or an argument is wrong. Each of ``problems`` says where, why and what to do."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n\n".join(self.problems)


class Problems:
    """Gathers problems, so that the user sees all of them at once."""

    def __init__(self) -> None:
        self._found: list[str] = []

    def add(self, problem: str) -> None:
        self._found.append(problem)

    def add_capped(self, name: str, problems: Iterable[str], total: int) -> None:
        """Add the first few of ``total`` problems of one kind in the file ``name``."""
        self._found.extend(problem for _, problem in zip(range(LISTED), problems, strict=False))
        if total > LISTED:
            self.add(f"{name}: {total - LISTED:,} more like the above.")

    @contextmanager
    def gather(self, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._found.extend(prefix + problem for problem in error.problems)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found)


def did_you_mean(label: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known label, or nothing if none is near."""
    spelt = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(label.casefold(), spelt, n=1)
    return f' Did you mean "{spelt[nearest[0]]}"?' if nearest else ""


def listing(items: Iterable[object], limit: int = LISTED) -> str:
    """Items for a message.

    >>> listing(["a", "b", "c", "d"], limit=2)
    'a, b and 2 more'
    """
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def quoted(labels: Iterable[object], limit: int = LISTED) -> str:
    return listing((f'"{label}"' for label in labels), limit)
