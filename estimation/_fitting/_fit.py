"""``fit_margins``: checks its arguments, fits, and proves that the margins are met."""

from collections.abc import Hashable, Iterable, Iterator, Sequence, ValuesView
from dataclasses import replace
from typing import Literal, cast

import numpy as np
import pandas as pd
import xarray as xr

from ...schemas import InputError
from ...schemas._cubes import CubeSchema, cube_schema, has_dims, in_range, is_labelled
from ...schemas._dimensions import Array, divide, name_cells
from ...schemas._errors import listing
from ...schemas._notices import note, warn
from ._agreement import balance_net, bring_to_agree, refuse_conflicts
from ._entropy import EntropyFit
from ._factors import Factor, Space
from ._fixed import fixed_cells
from ._iterate import NoFitError, iterate
from ._layout import Layout, make_layout
from ._quadratic import QuadraticFit
from ._result import Fit
from ._targets import Margin, NetMigration, NetTarget, Target

_OBJECTIVES: dict[str, type[EntropyFit | QuadraticFit]] = {"entropy": EntropyFit, "quadratic": QuadraticFit}
_COLLECTIONS = (list, tuple, ValuesView, Iterator)
_NET = CubeSchema((has_dims(["region"]), is_labelled), in_range(unknown=True, signed=True))


def fit_margins(
    margins: Iterable[xr.DataArray | Margin | NetMigration],
    prior: xr.DataArray | Iterable[xr.DataArray] | None = None,
    *,
    fixed: xr.DataArray | None = None,
    diagonal: xr.DataArray | float | None = None,
    objective: Literal["entropy", "quadratic"] = "entropy",
    tolerance: float = 1e-9,
    rounding: float = 0.001,
    max_sweeps: int = 20_000,
) -> Fit:
    """The table x closest to a prior q that meets the margins (Willekens, Pór and Raquillet 1981).

    The table has every dimension of the margins and the prior, and the finest of their ages. Labels are
    matched by name, in any order, and no argument is changed.

    Args:
        margins: Known sums of the table.
        prior: A cube, or several whose product it is, such as an origin-destination matrix and an age
            schedule. A product is never formed. Zeros are structural. Its level matters only where margins are unknown
            or soft. The default is uniform, at the mean of the known cells.
        fixed: The cells that are known, and NaN in the others.
        diagonal: The cells whose origin is their destination: 0 for a table of movers, or a cube by ``region``.
            They are fitted like any other if this is ``None``.
        objective: ``"entropy"`` minimises Σ x ln(x/q) − x + q, which is RAS or iterative proportional fitting.
            ``"quadratic"`` minimises Σ (x − q)²/q, with no negative cell.
        tolerance: The largest relative miss of any cell of a hard margin.
        rounding: Hard margins whose shared sums differ by up to this share are scaled to their geometric mean,
            with a notice. So are small sums of rounded cells, within the rounding's noise. 0 allows neither.
        max_sweeps: When to give up.

    Raises:
        InputError: If the margins conflict, or zeros leave no table that meets them. It names the labels.

    Examples:
        >>> departures = xr.DataArray([18, 20], coords={"origin": ["A", "B"]})
        >>> arrivals = xr.DataArray([22, 16], coords={"destination": ["B", "A"]})
        >>> fit_margins([departures, arrivals]).table.round(2).values.tolist()
        [[7.58, 10.42], [8.42, 11.58]]
    """
    if objective not in _OBJECTIVES or not (0 < tolerance < 1 and 0 <= rounding < 1 and max_sweeps > 1):
        raise InputError(
            'objective must be "entropy" or "quadratic", tolerance and rounding between 0 and 1, and max_sweeps '
            "above 1."
        )
    named = name_margins(margins)
    priors = [] if prior is None else list(prior) if isinstance(prior, _COLLECTIONS) else [cast(xr.DataArray, prior)]
    for cube in priors:
        cube_schema().validate(cube, "prior")
    kind = _common_kind(named)

    layout = make_layout(priors, [margin for _, margin in named])
    space = layout.space
    factors = [layout.factor(cube, "prior") for cube in priors]
    given = [layout.target(margin, name) for name, margin in named if isinstance(margin, Margin)]
    given_nets = [layout.net_target(margin, name) for name, margin in named if isinstance(margin, NetMigration)]
    cells = fixed_cells(layout, fixed, diagonal)

    agreed, agreed_nets = [replace(target) for target in given], [replace(net) for net in given_nets]
    hard = [target for target in agreed if not target.uncertainty]
    if refuse_conflicts(space, hard, rounding):
        bring_to_agree(space, hard, [1.0] * len(hard))
    for net in agreed_nets:
        balance_net(net, rounding)

    targets, nets = [replace(target) for target in agreed], [replace(net) for net in agreed_nets]
    for target in targets:
        cells.take_from(space, target)
    for net in nets:
        cells.take_from_net(space, net)

    if not priors:
        factors.append(Factor(np.array(_level(space, targets)), ()))
    _warn_of_free_cells(layout, [*factors, *cells.masks], targets, bool(nets))
    solver = _OBJECTIVES[objective](space, [*factors, *cells.masks], targets, nets)
    everything: list[Target | NetTarget] = [*targets, *nets]
    measured: list[tuple[float, float]] = []

    def is_met() -> bool:
        measured[:] = (_measure(space, solver.factors(), target) for target in everything)
        return all(error <= tolerance for (error, _), t in zip(measured, everything, strict=True) if _is_hard(t))

    sweeps, met = iterate(solver, is_met, tolerance, max_sweeps, is_exact=all(target.is_exact for target in targets))
    if not met:
        raise _no_fit(space, solver.factors(), everything, sweeps, tolerance)

    before: list[Target | NetTarget] = [*given, *given_nets]
    after: list[Target | NetTarget] = [*agreed, *agreed_nets]
    rows = [_diagnose(old, new, *measure) for old, new, measure in zip(before, after, measured, strict=True)]
    diagnostics = pd.DataFrame(rows, pd.Index([target.name for target in everything], name="margin"))
    if len(changed := diagnostics[diagnostics["rounding"] > 1e-9 * diagnostics["given"]]):
        changes = listing(f"{name} by {change:,.4g}" for name, change in changed["rounding"].items())
        note(
            f"Margins that differed by rounding were brought to agree. Summed over their cells, that changed {changes}."
        )
    return Fit(
        sweeps=sweeps,
        error=max((error for (error, _), t in zip(measured, everything, strict=True) if _is_hard(t)), default=0.0),
        factored=space.is_factored(solver.factors()),
        margins=diagnostics,
        _layout=layout,
        _factors=solver.factors(),
        _fixed=cells,
        _cell_bounds=[t for t in targets if t.axes == tuple(range(len(space.shape))) and not t.uncertainty],
        _kind=kind,
    )


def name_margins(margins: Iterable[xr.DataArray | Margin | NetMigration]) -> list[tuple[str, Margin | NetMigration]]:
    """The margins, validated, each with its name for messages."""
    named = []
    for number, given in enumerate(
        [margins] if isinstance(margins, xr.DataArray | Margin | NetMigration) else margins, 1
    ):
        margin = given if isinstance(given, Margin | NetMigration) else Margin(given)
        dims = listing(getattr(margin.count, "dims", ()), 9)
        name = margin.name or f"margin {number} ({dims or 'the total'})"
        (cube_schema(unknown=True) if isinstance(margin, Margin) else _NET).validate(margin.count, name)
        if isinstance(margin, Margin) and not _is_well_formed(margin):
            raise InputError(
                f"{name}: uncertainty must be one number from 0 up, bounds two numbers or cubes (inf for no limit), "
                "and groups must map each of the table's labels, in one of the margin's dimensions, to its group."
            )
        named.append((name, margin))
    if not named:
        raise InputError("There is no margin to fit. Give at least one.")
    return named


def _is_well_formed(margin: Margin) -> bool:
    return (
        isinstance(margin.uncertainty, int | float | np.number)
        and 0 <= margin.uncertainty < np.inf
        and len(margin.bounds) == 2
        and all(isinstance(bound, int | float | np.number | xr.DataArray) for bound in margin.bounds)
        and set(margin.groups) <= set(margin.count.dims)
        and all(isinstance(group, Hashable) for groups in margin.groups.values() for group in groups.values())
    )


def _common_kind(named: Sequence[tuple[str, Margin | NetMigration]]) -> dict[Hashable, object]:
    """What the margins say that they count. The prior may count anything, since only its pattern is used."""
    kind: dict[Hashable, object] = {}
    for name, margin in named:
        for key in {"concept", "interval", "age_at"} & set(margin.count.attrs):
            if kind.setdefault(key, margin.count.attrs[key]) != margin.count.attrs[key]:
                raise InputError(
                    f"{name} has {key} {margin.count.attrs[key]!r}, but an earlier margin has {kind[key]!r}.\n"
                    "They count different things, so they are not margins of one table."
                )
    return kind


def _level(space: Space, targets: Sequence[Target]) -> float:
    """The mean cell, by the margin that is known in most of its own."""
    shares = [
        1.0 if target.lower is target.upper else float((target.lower == target.upper).mean()) for target in targets
    ]
    if not any(shares) or max(shares) == 1:
        return 1.0
    target = targets[int(np.argmax(shares))]
    return float(target.lower[target.lower == target.upper].sum()) / (max(shares) * np.prod(space.shape)) or 1.0


def _warn_of_free_cells(layout: Layout, prior: Sequence[Factor], targets: Sequence[Target], has_net: bool) -> None:
    if has_net or any(target.lower is target.upper for target in targets):
        return
    unknown = [Factor(np.asarray(np.isinf(target.upper) * 1.0), target.axes) for target in targets]
    axes = layout.space.fine(max(targets, key=lambda target: len(target.axes)).axes)
    if (free := layout.space.sum([*prior, *unknown], axes) > 0).any():
        labels = {dim: index for axis, (dim, index) in enumerate(layout.labels.items()) if axis in axes}
        warn(
            f"No margin says anything of some cells at {name_cells(xr.DataArray(free, labels, list(labels)))}. They "
            "hold the prior's own value, which is a guess. Add a margin that covers them, such as the total."
        )


def _is_hard(target: Target | NetTarget) -> bool:
    return isinstance(target, NetTarget) or not target.uncertainty


def _misses(space: Space, factors: Sequence[Factor], target: Target | NetTarget) -> tuple[Array, Array, Array]:
    """The fitted sums, the nearest values that the target allows, and the size that a miss is relative to."""
    if isinstance(target, Target):
        sums = space.sum(factors, target.axes)
        nearest = target.lower if target.lower is target.upper else np.clip(sums, target.lower, target.upper)
        return sums, nearest, nearest
    arrivals, departures = (
        target.region_last(space.sum(factors, target.axes(end)), end) for end in (target.destination, target.origin)
    )
    gross = arrivals + departures
    nearest = np.where(np.isnan(target.net), arrivals - departures, target.net)
    return arrivals - departures, nearest, np.maximum(np.maximum(gross, abs(nearest)), 1e-3 * gross.mean())


def _measure(space: Space, factors: Sequence[Factor], target: Target | NetTarget) -> tuple[float, float]:
    """The largest relative miss, and the total by which the known cells are exceeded."""
    sums, nearest, size = _misses(space, factors, target)
    miss = np.subtract(sums, nearest, out=sums)
    excess = float(miss.sum())
    np.divide(miss, size, out=miss, where=size > 0)
    return float(np.abs(miss, out=miss).max()), excess


def _diagnose(given: Target | NetTarget, agreed: Target | NetTarget, error: float, excess: float) -> dict[str, float]:
    def known(target: Target | NetTarget) -> Array:
        if isinstance(target, NetTarget):
            return np.nan_to_num(target.net)
        return (
            target.lower if target.lower is target.upper else np.where(target.lower == target.upper, target.lower, 0.0)
        )

    before, after = known(given), known(agreed)
    rounding = 0.0 if before is after else float(abs(after - before).sum())
    return {"given": float(before.sum()), "fitted": float(after.sum()) + excess, "rounding": rounding, "error": error}


def _no_fit(
    space: Space, factors: Sequence[Factor], targets: Sequence[Target | NetTarget], sweeps: int, tolerance: float
) -> NoFitError:
    places = []
    for target in filter(_is_hard, targets):
        with np.errstate(all="ignore"):
            sums, nearest, size = _misses(space, factors, target)
            miss = np.nan_to_num(divide(abs(sums - nearest), size), nan=1.0, posinf=1.0)
        if miss.max() > tolerance:
            places.append(
                f"{target.name} by {miss.max():.2g} of its count at "
                f"{target.name_cells(np.asarray(miss >= miss.max() / 2))}"
            )
    missed = f"the table still misses {'; and '.join(places)}" if places else "the soft margins have not settled"
    return NoFitError(
        f"No fit exists, or none was found: after {sweeps:,} sweeps {missed}.\n"
        "Most often, zeros in the prior or in another margin leave too few cells for those counts. Raise the prior's "
        "zeros to a small number, or correct the margins."
    )
