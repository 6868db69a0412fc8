"""Makes one table's age labels a set of groups without gaps or overlaps."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

from ...schemas import InputError
from ...schemas._ages import age_label, parse_age
from ...schemas._notices import note, warn
from ._request import Request

_MANY = 30
"""A count so large that the next age would not be empty by chance."""


def age_groups(
    labels: Mapping[str, float], name: str, request: Request, place: Callable[[str, str], str]
) -> dict[int, float]:
    """The end of each age group by its start, from the plain labels of a table and their totals."""
    parsed = {label: group for label in labels if (group := parse_age(label))}
    bare = [group.start for group in parsed.values() if group.end is None]
    filled: dict[int, float] = {}
    if bare and all(group.end in (None, math.inf) for group in parsed.values()):
        totals = dict(sorted((group.start, labels[label]) for label, group in parsed.items()))
        filled = _ends_of_bounds(totals, len(bare) < len(parsed), name, request)
    groups = sorted(
        (group.start, group.end or filled.get(group.start, group.start + 1.0), label) for label, group in parsed.items()
    )
    for (start, end, label), (later, later_end, next_label) in pairwise(groups):
        if end > later or (end < later and end not in filled):
            fault = "overlap" if end > later else "leave a gap"
            fix = "Leave out the wider one" if end > later else "Add the missing ages, with zeros if need be"
            raise InputError(
                f"{place(label, next_label)}: the ages "
                f'"{age_label(start, end)}" and "{age_label(later, later_end)}" {fault}.\n'
                f"{fix}, or correct a label{request.under('recode.age')}."
            )
    return dict(sorted((filled | {start: end for start, end, _ in groups}).items()))


def _ends_of_bounds(totals: Mapping[int, float], ends_open: bool, name: str, request: Request) -> dict[int, float]:
    """Bare numbers are lower bounds, but an absent row is zero, so a gap or the last age can be read in two ways.

    A table that starts in childhood and has many people before each gap is in broad groups. Its last group is
    open, as is that of any table without gaps from childhood on. Scattered rows say nothing of other ages.
    """
    starts, is_stock = list(totals), request.section == "population"
    adults = [start for start in starts if start > 1]
    width = (
        1
        if any(start % 5 for start in adults) or (len(adults) < 3 and request.step == 1) or starts in ([0], [0, 1])
        else 5
    )
    if len(starts) > 4 and starts == list(range(0, starts[-1] + 1, 10)):
        width = 10
    grid = sorted({*range(-(-starts[0] // width) * width, starts[-1], width), *starts})
    before_gaps = [start for start, following in pairwise(grid) if start in totals and following not in totals]
    from_childhood = starts[0] <= 5 and len(starts) > 2 - (len(grid) == len(starts))
    doubtful = [start for start in before_gaps if totals[start] >= _MANY]
    if before_gaps and not is_stock:
        if from_childhood and min(totals[start] for start in before_gaps) >= 3 * _MANY:
            grid = starts
        if doubtful:
            start = doubtful[0]
            wide = age_label(start, starts[starts.index(start) + 1])
            reading = (
                f'the group "{wide}"'
                if grid == starts
                else f'"{age_label(start, start + width)}", with nobody just above it'
            )
            warn(
                f"{name}: the age {start} was read as {reading}. Write ages as ranges, or add rows of 0, to leave no "
                "doubt."
            )
        elif request.section == "deaths":
            note(f"{name}: has no row at {len(grid) - len(starts)} of its ages, so nobody is taken to die at them.")

    last = grid[-1]
    ends = dict(zip(grid, map(float, [*grid[1:], last // width * width + width]), strict=True))
    is_open = request.section == "deaths" or (grid == starts and from_childhood and request.section != "births")
    if ends_open or is_stock or is_open:
        ends[last] = math.inf
    if not ends_open and last < request.open_age and request.section != "births":
        read, other = age_label(last, ends[last]), age_label(last, last + width if is_open else math.inf)
        (warn if totals[last] >= _MANY else note)(
            f'{name}: its last age, {last}, was read as "{read}". If it is "{other}", say '
            f"so{request.under('recode.age')}."
        )
    return ends
