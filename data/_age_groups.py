"""Makes one table's age labels a set of groups without gaps or overlaps."""

import math
from collections.abc import Mapping
from itertools import pairwise

from ..schemas import InputError
from ..schemas._ages import age_label, parse_age
from ..schemas._notices import note


def age_groups(labels: Mapping[str, int], name: str, section: str) -> dict[int, float]:
    """The end of each age group by its start, from the plain labels and the first row of each.

    A bare number is a lower bound. In a table of events, one that is absent is a group without events,
    and the last is open only if the ages run from 0 without a gap: a few scattered rows say nothing of
    older people.
    """
    parsed = {label: group for label in labels if (group := parse_age(label))}
    bare = sorted(group.start for group in parsed.values() if group.end is None)
    if len(bare) == len(parsed) or (bare and all(group.end in (None, math.inf) for group in parsed.values())):
        starts = sorted({group.start for group in parsed.values()})
        ends = _ends_of_bounds(starts, open_end=len(bare) < len(parsed), name=name, section=section)
    else:
        ends = {start: start + 1.0 for start in bare}
    groups = sorted((group.start, group.end or ends[group.start], label) for label, group in parsed.items())

    filled = ends if len(bare) >= len(parsed) - 1 else {}
    for (start, end, label), (later, later_end, next_label) in pairwise(groups):
        if end > later or (end < later and end not in filled):
            fault = "overlap" if end > later else "leave a gap"
            fix = (
                "Leave out the wider one with exclude" if end > later else "Add the missing ages, with zeros if need be"
            )
            raise InputError(
                f'{name}, rows {labels[label]} and {labels[next_label]}: the ages "{age_label(start, end)}" and '
                f'"{age_label(later, later_end)}" {fault}.\n{fix}, or correct a label under [{section}.recode.age].'
            )
    return dict(sorted((filled | {start: end for start, end, _ in groups}).items()))


def _ends_of_bounds(starts: list[int], *, open_end: bool, name: str, section: str) -> dict[int, float]:
    abridged = starts[:2] == [0, 1] and len(starts) > 2 and all(start % 5 == 0 for start in starts[2:])
    regular = starts[2:] if abridged else starts
    width = 1 if any(start % 5 for start in regular) else 5
    if len(starts) > 4 and starts == list(range(0, starts[-1] + 1, 10)):
        width = 10
    grid = sorted({*range(starts[0], starts[-1] + 1, width), *starts})
    ends = dict(zip(grid, map(float, [*grid[1:], grid[-1] + width]), strict=True))
    complete = starts == grid and starts[0] == 0 and len(starts) > 1
    if open_end or section == "population" or (complete and section != "births"):
        ends[grid[-1]] = math.inf
    if section == "deaths" and (absent := sorted(set(grid) - set(starts))):
        note(
            f"{name}: has no row at {len(absent)} of its ages, the first being {absent[0]}. Nobody is taken to die at "
            "them."
        )
    return ends
