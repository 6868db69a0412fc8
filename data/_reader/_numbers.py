"""From the text of a count to a number, or to the bounds of a suppressed one."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from ...schemas import InputError
from ._grid import COLUMN, FILE, Column, Grid, fold, labels_of
from ._request import Request

_FLAG = re.compile(r"(?<=\d)(?: (?![kmt])[a-z]{1,3}|[epr]| ?\*+| ?[(\[][a-z][)\]]| \d\)| ?\(?[⁰¹²³⁴-⁹]+\)?)$")
"""A letter or a footnote's mark after a number. Letters that may stand for thousands or millions are no flag."""
_SPACED = re.compile(r"\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_BELOW = re.compile(r"(<|<=|≤) ?(\d+)")
_UNKNOWN = re.compile(r"|\.+ ?[a-z]?|…|:(?: [a-z]+)?|[xcs*]|[-—−]+|n/?a|n\.?p\.?|nan|null|#n/a|\[[cxu]\]")
_NUMBER = {
    ".": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+"),
    ",": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:e[-+]?\d+)?|,\d+"),
}
_LARGEST = 1e12


def without_flag(text: str) -> str:
    return _FLAG.sub("", fold(text))


def _bare(text: str) -> str:
    """A count without its sign, its flag (``990 p``) and the spaces between its thousands."""
    text = without_flag(text).lstrip("+-−")
    return re.sub(r"[ '’]", "", text) if _SPACED.fullmatch(text) else text


def looks_like_count(text: str) -> bool:
    number = _bare(text)
    return bool(text) and any(pattern.fullmatch(number or text) for pattern in (*_NUMBER.values(), _UNKNOWN, _BELOW))


def is_number(text: str) -> bool:
    number = _bare(text)
    return any(pattern.fullmatch(number) for pattern in _NUMBER.values())


def shared_decimal_mark(count: Column, grid: Grid, files: Sequence[str]) -> str:
    """The decimal mark of a table's files. Each must show its own, for one file says nothing of another."""
    if not grid.styles:
        return decimal_mark(labels_of(count), grid.separator, files[0], grid.decimal)
    marks, numbers = {}, count.index.to_numpy() % COLUMN // FILE
    for number, (file, (separator, usual)) in enumerate(zip(files, grid.styles, strict=True)):
        texts = list(count[numbers == number].unique())
        if any(re.search(r"[.,]\d", text) for text in texts):
            marks[decimal_mark(texts, separator, file, usual)] = file
    if len(marks) > 1:
        raise InputError(
            f"{marks[',']}: its numbers have a decimal comma or thousands points, unlike those of {marks['.']}.\n"
            "Save them alike, or read them as two tables."
        )
    return next(iter(marks), ".")


def decimal_mark(texts: Iterable[str], separator: str, name: str, usual: str | None = None) -> str:
    """The decimal mark that a column's counts show. ``1.234`` alone can be read in two ways.

    ``usual`` is the mark of a format that types its numbers, and settles that.
    """
    numbers = [text if text.isdecimal() else _bare(text) for text in texts]
    only = {
        mark: [number for number in numbers if _NUMBER[mark].fullmatch(number) and not _NUMBER[other].fullmatch(number)]
        for mark, other in (".,", ",.")
    }
    if only["."] or only[","]:
        return "." if len(only["."]) >= len(only[","]) else ","
    either = [number for number in numbers if _EITHER.fullmatch(number)]
    if not either or usual:
        return usual or "."

    mark, other = (".", ",") if "." in either[0] else (",", ".")
    whole = [int(number) for number in numbers if number.isdecimal() and int(number) > 0]
    if mark == "," and separator != ";":
        return "."
    if mark == "." and separator == "," and (not whole or max(whole) >= 1000):
        return "."
    # Whoever writes 987 without decimals would not write 1.230 with a needless zero.
    if whole and max(whole) < 1000 and any(number.endswith("0") for number in either):
        return other
    raise InputError(
        f'{name}: the count "{either[0]}" may be {either[0].replace(mark, "")} or a number with decimals.\n'
        f'Add decimal = "{other}" for the first reading, or decimal = "{mark}" for the second.'
    )


def parse_count(
    text: str, decimal: str, suppressed: Mapping[str, tuple[float, float]], request: Request
) -> tuple[float, float]:
    """The least and the most that a cell can hold. They are equal unless it is suppressed.

    >>> parse_count("1,234", ".", {}, Request()), parse_count("<5", ".", {}, Request())
    ((1234.0, 1234.0), (0.0, 4.0))

    Raises:
        ValueError: With the cause and the fix, to follow the cell's place in a message.
    """
    if (mark := fold(text)) in suppressed:
        return suppressed[mark]
    if text.isascii() and text.isdecimal() and len(text) < 12:
        return float(text), float(text)
    if below := _BELOW.fullmatch(mark):
        return 0.0, max(float(below[2]) - (below[1] == "<"), 0.0)
    fix = "Correct the file"
    if request.section:
        fix += f" or, if it marks a suppressed cell, give its bounds{request.under('suppressed')}"
    if _UNKNOWN.fullmatch(mark):
        if not request.section:
            return 0.0, math.inf
        what = f'the count "{text}" is a mark for an unknown value' if text else "the count is empty"
        raise ValueError(
            f"{what}, and is never taken for zero.\n"
            f'Give its bounds under [{request.section}.suppressed], as "{text}" = [1, 5]; [0, inf] if it may be '
            "anything; or [0, 0] if it means nobody."
        )
    number = _bare(text)
    if not _NUMBER[decimal].fullmatch(number):
        raise ValueError(
            f'the count "{text}" is not a number{" with a decimal comma" if decimal == "," else ""}.\n{fix}.'
        )
    value = float(number.replace("," if decimal == "." else ".", "").replace(",", "."))
    if request.signed and mark[0] in "-−":
        value = -value
    elif value > 0 and mark[0] in "-−":
        raise ValueError(f"the count {text} is negative.\n{fix}.")
    if not math.isfinite(value) or abs(value) > _LARGEST:
        raise ValueError(f"the count {text} is more than any population.\nCorrect the file.")
    return value, value
