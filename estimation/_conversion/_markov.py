"""What a Markov chain says of a table of transitions: whether rates exist for it, and the moves behind it."""

import warnings

import numpy as np
import xarray as xr
from scipy.linalg import expm, logm

from ...schemas import InputError
from ...schemas._blocks import map_blocks
from ...schemas._dimensions import PAIR, Array, Matrix, divide, name_cells
from ...schemas._notices import warn
from ._forward import off_diagonal, with_stayers
from ._tables import Flows, as_flows


def logarithm(leaving: Matrix) -> tuple[Matrix, bool]:
    """The principal logarithm of a transition matrix, and whether it is a matrix of rates."""
    matrix = with_stayers(leaving)
    roots = np.linalg.eigvals(matrix)
    if ((roots.real < 1e-12) & (abs(roots.imag) < 1e-12)).any():
        return matrix - np.eye(len(matrix)), False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "logm result may be inaccurate")
        log = np.real(np.asarray(logm(matrix)))
    return log, bool(off_diagonal(log).min() > -1e-12)


def embeddability(table: xr.DataArray) -> xr.Dataset:
    """Whether constant rates of moving could have given a table of transitions.

    They could if its principal matrix logarithm is real, with nothing negative off the diagonal. A zero that
    can be reached by way of a third region rules them out.

    Returns:
        ``embeddable`` for each matrix, and ``most_negative``: the lowest annual rate of its logarithm, or 0.
    """
    return embeddable(_transitions(table))


def embeddable(flows: Flows) -> xr.Dataset:
    def test(leaving: Matrix) -> tuple[float, float]:
        log, holds = logarithm(leaving)
        return float(holds), 0.0 if holds else float(off_diagonal(log).min()) / flows.interval

    found = map_blocks(test, flows.leaving, outputs={"embeddable": (), "most_negative": ()})
    return found.assign(embeddable=found["embeddable"] > 0)


def moves_behind(table: xr.DataArray, *, most: int = 5) -> xr.Dataset:
    """How often people moved within a table's interval, at constant rates (Keyfitz 1980, equation 15).

    A Markov chain has few returns, so these are lower bounds. For moves with returns, convert to ``"movement"``.

    Returns:
        ``expected``, the mean number of moves of those with each origin and destination, stayers included; and
        ``probability``, each origin's chance of making 0 to ``most`` ``moves``.
    """
    flows = _transitions(table)
    if not (holds := embeddable(flows)["embeddable"]).all():
        place = f" at {name_cells(~holds)}" if holds.dims else ""
        warn(f"No constant rates give the table{place}. The negative rates of its logarithm were set to 0.")

    def count(leaving: Matrix) -> tuple[Array, ...]:
        rates = np.maximum(off_diagonal(logarithm(leaving)[0]), 0.0)
        size, waiting = len(rates), np.diag(rates.sum(axis=1))
        # Each move leads to the next copy of the regions, so the copy that is reached counts the moves.
        weighted = expm(np.kron(np.eye(2), rates - waiting) + np.kron(np.eye(2, k=1), rates))[:size]
        ladder = expm(np.kron(np.eye(most + 1, k=1), rates) - np.kron(np.eye(most + 1), waiting))[:size]
        return divide(weighted[:, size:], weighted[:, :size]), *ladder.reshape(size, most + 1, size).sum(axis=2).T

    names = [str(moves) for moves in range(most + 1)]
    found = map_blocks(count, flows.leaving, outputs={"expected": PAIR} | dict.fromkeys(names, ("origin",)))
    probability = found[names].to_dataarray("moves").assign_coords(moves=np.arange(most + 1)).transpose(..., "moves")
    return xr.Dataset({"expected": found["expected"], "probability": probability})


def _transitions(table: xr.DataArray) -> Flows:
    if getattr(table, "attrs", {}).get("concept") == "movement":
        raise InputError("table: counts moves, but a census's transitions are needed here. The two cannot be mixed.")
    return as_flows(table, None, "table")
