"""How much memory a study will take, which is checked before its work starts."""

import math
from contextlib import suppress
from pathlib import Path

from ..schemas import InputError, Sources, Study
from ..schemas._flows import chunk_cells

_GB = 2**30
_LIBRARIES = 0.35 * _GB
"""What a process holds before it has any data."""

# The copies of each kind of cube that are alive at the peak, as benchmarks/large.py measures them.
_REGIONAL, _DENSE_PERIOD, _DENSE_ONCE, _SPARSE, _CHUNKS = 60, 14, 20, 4, 24
_SENT, _SERIAL_STAGES, _INDICATORS = 25, 3, 50
_WRITING = 40_000_000
"""The cells of the pieces of long tables that are being written at one time."""


def estimate_memory(study: Study, sources: Sources, workers: int) -> float:
    """Bytes over all processes, with ``workers`` of them beside this one."""
    stocks = sources.counts("population")[0]
    regions, years = stocks.sizes["region"], max(study.end - study.start, 1)
    ages = min(int(stocks["age"].max()), study.open_age or 999) // study.step + 1
    groups = ages * math.prod(size for dim, size in stocks.sizes.items() if dim not in ("year", "region", "age"))
    steps = 0
    if study.projection:
        steps = (study.projection.until - study.end) // study.step * (1 + len(study.projection.scenario))
    regional = regions * groups * (_REGIONAL * years + (2 if sources._streams is not None else 30) * steps)
    if (streams := sources._streams) is None:
        pairs = regions**2
        flows = pairs * groups * (_DENSE_PERIOD * years + _DENSE_ONCE)
        replicate = flows + regional
    else:
        pairs = len(streams)
        replicate = _DENSE_PERIOD * years * pairs * groups + regional
        flows = _SPARSE * pairs * groups * min(max(workers, 1), _SERIAL_STAGES) + 4 * regions**2 + _WRITING
        flows += max(workers, 2) * _CHUNKS * chunk_cells(ages, pairs)
        # The scheduler and each worker are sent the figures by region.
        regional += _SENT * regions * groups * years * (workers and workers + 1)
    if study.intervals:
        # Each worker runs a replicate, and holds its cubes in memory.
        flows += replicate * min(max(workers, 1), study.intervals.replicates)
        flows += 3 * study.intervals.replicates * (pairs * years // study.step + regions * (steps + _INDICATORS))
    return _LIBRARIES * (1 + workers) + 8.0 * (regional + flows)


def available_memory() -> float:
    """What the machine has, or its container allows."""
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text(encoding="ascii")))
    return min(limits)


def check_limit(allowed_gb: float | None) -> None:
    if allowed_gb is not None and not allowed_gb > 0:
        raise InputError(f"--memory cannot be {allowed_gb}.\nGive the GB that the run may take.")


def check_memory(study: Study, sources: Sources, workers: int, allowed_gb: float | None) -> float:
    """The estimate in GB. A study that cannot fit is refused, with what would make it smaller."""
    needed = estimate_memory(study, sources, workers) / _GB
    allowed = allowed_gb or available_memory() / _GB
    if needed <= allowed:
        return needed
    advice = ["Use fewer periods, step = 5 or a lower open_age, or merge regions with a crosswalk."]
    if sources._streams is None:
        cause = study._needs_dense()
        advice.insert(0, f"Its flows are dense because of {cause}: leave that out." if cause else "Set sparse = true.")
    if workers > 1 and (sources._streams is not None or study.intervals):
        advice.append("Fewer --workers need less.")
    if study.intervals:
        advice.append("Intervals take much of it.")
    raise InputError(
        f"The study needs about {needed:,.1f} GB of memory, and "
        f"{'--memory allows' if allowed_gb else 'this machine has'} "
        f"{allowed:,.1f}.\n{' '.join(advice)} To try it all the same, give a larger --memory."
    )
