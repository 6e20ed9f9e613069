"""Satellite columns: Σ w (1 − a) x_prior + Σ w a x, with weights w and an averaging kernel a.

The reader leaves the first sum in the table as ``column_offset``, and w a at each of the
retrieval's pressures as ``column_weight`` and ``column_pressure``. Where the retrieval
is for layers, those are their middles and ``column_thickness`` is their depth in pressure. Then x
is the model's mean over each layer.
"""

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.grids.vertical import bracket_levels
from hpcda.observations.operators.sampling import Sampling, Stencil
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Status


def build(sampling: Sampling) -> ObservationOperator:
    """The operator of columns of the variable itself."""
    return sampling.operator(
        lambda total, offset: offset + total,
        total=stencil(sampling, sampling.anchor.name),
        offset=offsets(sampling),
    )


def offsets(sampling: Sampling) -> Floats:
    """The part of each column (p, 1) that comes from the retrieval's prior."""
    return sampling.table.extra["column_offset"][sampling.rows, None]


def stencil(sampling: Sampling, name: str) -> Stencil:
    """Weigh a variable's levels. Past the model's ends, its profile is taken as constant."""
    variable, extra, rows = sampling.state.variables[name], sampling.table.extra, sampling.rows
    levels = sampling.levels(name)
    if levels is None or not variable.pressure or variable.depth < 2:
        raise InputError(
            f"column observations of {name} need it on several levels of pressure. Name "
            "its pressure as grid.vertical, or supply the members' predictions."
        )
    if variable.levels is not None and variable.levels.ndim == 1:  # some lie below the ground
        above = sampling.unmasked(name, levels)
        unbroken = (np.diff(np.isnan(above).astype(int), axis=1) >= 0).all(axis=1)
        levels = np.where((unbroken & ~np.isnan(above[:, 1]))[:, None], above, levels)

    weights, each = np.zeros((len(rows), variable.depth)), np.arange(len(rows))
    shares, pressures = np.nan_to_num(extra["column_weight"][rows]), extra["column_pressure"][rows]
    halves, edges = np.zeros_like(shares), sampling.interfaces(name)
    if "column_thickness" in extra:
        thickness = np.nan_to_num(extra["column_thickness"][rows])
        halves[:, : thickness.shape[1]] = thickness / 2
    ground = np.fmax.reduce(pressures + halves, axis=1, initial=0)[:, None]
    levels = _over_ground(sampling, name, "level", ground, levels)
    if edges is not None:
        edges = _over_ground(sampling, name, "interface", ground, edges)
    for pressure, half, share in zip(pressures.T, halves.T, shares.T, strict=True):
        _, low, weight = bracket_levels(levels, pressure, logarithmic=True)
        sampling.reject(np.isnan(pressure) & (share != 0), Status.MISSING_POSITION)
        at_level, layer = np.where(half > 0, 0.0, share), np.flatnonzero(half > 0)
        weights[each, low] += at_level * (1 - weight)
        weights[each, low + 1] += at_level * weight
        if len(layer):
            ends = (pressure[layer] - half[layer], pressure[layer] + half[layer])
            if edges is None:
                means = _layer_means(np.broadcast_to(levels, weights.shape)[layer], *ends)
            else:
                means = _overlaps(edges[layer if len(edges) > 1 else [0]], *ends)
            weights[layer] += share[layer, None] * means
    every_level = np.broadcast_to(np.arange(variable.depth), weights.shape)
    return sampling.weighted(name, (every_level, weights))


def _over_ground(sampling: Sampling, name: str, where: str, ground: Floats, own: Floats) -> Floats:
    """Hybrid levels over each retrieval's ``ground`` (p, 1), if the model's ``own`` have none."""
    a, b = (sampling.levels(name, f"{where} {each} coefficient") for each in "ab")
    return own if a is None or b is None else a + b * ground


def _overlaps(edges: Floats, top: Floats, bottom: Floats) -> Floats:
    """The share (p, levels) of each of the model's layers in the air between two pressures.

    The model's values are means over its layers, so this keeps the gas's mass. The outermost
    layers reach on beyond the ``edges`` (p or 1, levels + 1).
    """
    ends = np.sign(edges[:, -1:] - edges[:, :1]) * np.array([-np.inf, np.inf])
    reach = np.concatenate([ends[:, :1], edges[:, 1:-1], ends[:, 1:]], axis=1)
    within = np.clip(reach, top[:, None], bottom[:, None])
    return np.asarray(np.abs(np.diff(within, axis=1)) / (bottom - top)[:, None])


def _layer_means(levels: Floats, top: Floats, bottom: Floats) -> Floats:
    """The weights (p, levels) of a profile's mean over pressure between ``top`` and ``bottom``.

    The profile is linear in ln p between ``levels`` (p, levels), of which some may be NaN.
    """
    order = np.argsort(levels, axis=1)
    ordered = np.fmax.accumulate(np.take_along_axis(levels, order, axis=1), axis=1)
    known = np.isfinite(levels).sum(axis=1, keepdims=True)
    upper, lower, top, bottom = ordered[:, :-1], ordered[:, 1:], top[:, None], bottom[:, None]
    start, end = np.clip(top, upper, lower), np.clip(bottom, upper, lower)
    with np.errstate(all="ignore"):
        ramp = (end * (np.log(end / upper) - 1) - start * (np.log(start / upper) - 1)) / np.log(
            lower / upper
        )
    # How much of the layer has taken each step from one level's value to the next one's.
    taken = np.where(end > start, ramp, 0.0) + np.maximum(bottom - np.maximum(top, lower), 0)
    taken = np.where(np.arange(1, levels.shape[1]) < known, taken / (bottom - top), 0.0)
    result = np.empty_like(levels)
    np.put_along_axis(result, order, -np.diff(taken, axis=1, prepend=1.0, append=0.0), axis=1)
    return result
