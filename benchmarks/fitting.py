"""Times fit_margins beside pyipf and ipfn in one run. Needs: ./install benchmark. --quick leaves out ipfn.

Each program fits three faces of the same simulated cube to a relative 1e-8, and returns the whole table. The
misses that are printed are measured here, from that table.
"""

import contextlib
import io
import resource
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
import xarray as xr

from popledger.estimation import RogersCastro, fit_margins

TOLERANCE = 1e-8
DIMS = ("origin", "destination", "age")


def gravity(
    regions: int, ages: int, *, steepness: float = 2.5, islands: float = 1.0
) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """A distance-decay prior, and the true flows of each age.

    The young go further, and regions attract and shed ages differently, so the three-way interaction is real.
    Flows fall with distance to the power ``steepness``, and ``islands`` scales those between four clusters. The
    more local the flows, the more sweeps a fit takes.
    """
    random = np.random.default_rng(0)
    size, place = random.lognormal(0, 0.8, regions), random.random((2, regions))
    cost = np.log(np.hypot(*(axis[:, None] - axis for axis in place)) + 0.01)
    cluster = (place[0] * 4).astype(int)
    allowed = np.where(cluster[:, None] == cluster, 1.0, islands) * (1 - np.eye(regions))
    age = np.arange(ages)
    rates, youth = RogersCastro().rates(age).values, np.exp(-(((age - 22) / 8) ** 2))
    push, pull = (size[:, None] * np.exp(random.normal(0, 0.5, (regions, 2)) @ [youth, age / ages]) for _ in range(2))

    def flows(x: int) -> np.ndarray:
        return 100 * rates[x] * np.outer(push[:, x], pull[:, x]) * np.exp((0.5 * youth[x] - steepness) * cost) * allowed

    return np.exp(-cost) * allowed, flows


def labelled(values: np.ndarray, *dims: str) -> xr.DataArray:
    labels = {
        dim: np.arange(n) if dim == "age" else [f"R{i}" for i in range(n)]
        for dim, n in zip(dims, values.shape, strict=True)
    }
    return xr.DataArray(values, labels, dims)


def timed(name: str, fit: Callable[[], np.ndarray], faces: list[np.ndarray], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            table = fit()
        times.append(time.perf_counter() - started)
    miss = max(np.max(abs(table.sum(axis)[face > 0] / face[face > 0] - 1)) for axis, face in enumerate(faces))
    print(f"  {name:<10}{min(times):8.3f} s   largest miss {miss:.0e}", flush=True)
    return min(times)


def compare(
    title: str, regions: int, ages: int, *, full_prior: bool = False, with_ipfn: bool = False, **shape: float
) -> None:
    from ipfn.ipfn import ipfn
    from pyipf import ipf

    decay, flows = gravity(regions, ages, **shape)
    truth = np.stack([flows(age) for age in range(ages)], axis=-1)
    faces = [truth.sum(axis) for axis in range(3)]
    margins = [labelled(face, *DIMS[:axis], *DIMS[axis + 1 :]) for axis, face in enumerate(faces)]
    if full_prior:
        seed = truth * np.random.default_rng(1).lognormal(0, 0.5, truth.shape)
        prior = labelled(seed, *DIMS)
    else:
        seed, prior = np.repeat(decay[:, :, None], ages, axis=2), labelled(decay, *DIMS[:2])
    print(f"{title}: {regions} x {regions} x {ages}, {fit_margins(margins, prior, tolerance=TOLERANCE).sweeps} sweeps")

    ours = timed(
        "popledger", lambda: fit_margins(margins, prior, tolerance=TOLERANCE).table.transpose(*DIMS).values, faces, 10
    )
    theirs = timed("pyipf", lambda: ipf(seed, faces, tol_convg=TOLERANCE, max_itr=100_000), faces, 2)
    print(f"  {theirs / ours:.0f} times as fast as pyipf")
    if with_ipfn:
        peer = ipfn(seed.copy(), faces, [[1, 2], [0, 2], [0, 1]], convergence_rate=TOLERANCE, rate_tolerance=0)
        print(f"  {timed('ipfn', peer.iteration, faces) / ours:.0f} times as fast as ipfn")


def large(regions: int = 3000, ages: int = 91) -> None:
    """Faces are summed age by age, because the cube itself would take 6.5 GB."""
    decay, flows = gravity(regions, ages)
    pairs, leaving, arriving = np.zeros((regions, regions)), [], []
    for age in range(ages):
        pairs += (layer := flows(age))
        leaving.append(layer.sum(1))
        arriving.append(layer.sum(0))
    del flows, layer
    margins = [
        labelled(pairs, *DIMS[:2]),
        labelled(np.array(leaving), "age", "origin"),
        labelled(np.array(arriving), "age", "destination"),
    ]
    started = time.perf_counter()
    fit = fit_margins(margins, labelled(decay, *DIMS[:2]), tolerance=TOLERANCE)
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"Factored: {regions} x {regions} x {ages}, {fit.sweeps} sweeps, {seconds:.1f} s, largest miss {fit.error:.0e}"
    )
    print(f"  {peak:.2f} GB at the process's peak, with the libraries and the inputs")


if __name__ == "__main__":
    if sys.argv[1:] == ["large"]:
        large()
    else:
        subprocess.run([sys.executable, __file__, "large"], check=True)
        compare("Product prior", 330, 91, with_ipfn="--quick" not in sys.argv)
        compare("Full prior", 330, 91, full_prior=True)
        compare("Slow to converge, four nearly separate clusters", 80, 91, islands=0.01)
        compare("Quick to converge, with less local flows", 330, 91, steepness=1.5)
