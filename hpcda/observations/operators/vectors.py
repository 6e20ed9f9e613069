"""Interpolate a wind or a current to its eastward or northward component.

Each stored value is the projection of the vector on one axis at one node. The vector at an
observation is the one that fits all of its nodes best, by least squares with the weights of the
interpolation. That is linear in the stored values. Where the axes agree it is plain interpolation
and a rotation, and it holds as well on staggered grids, across a pole, a fold or a cube's edge,
and where the axes are not at right angles.
"""

from collections.abc import Sequence

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.errors import InputError
from hpcda.grids.directions import angles_at, crosses
from hpcda.observations.operators.nodes import Nodes
from hpcda.observations.operators.sampling import Sampling, Stencil
from hpcda.observations.table import Status

#: A grid whose axes are within this many radians of east and north counts as not turned.
STRAIGHT = 0.01
#: Beyond this latitude, eastward and northward components are turned before they are interpolated
#: if east differs by more than so many radians between the nodes. Less costs under 0.1 %.
POLAR, TURNING = 45.0, 0.08


def axes(
    sampling: Sampling, stencil: Stencil, axis: int, geographic: bool, paired: bool
) -> tuple[Floats, Bools]:
    """The angle from east (p, k) of a component at its nodes, and which rows they cross at."""
    grid = sampling.state.slab_of(stencil.variable).layout.grid
    place, rows = sampling.table.place, sampling.rows
    columns = Nodes.of(sampling, stencil).column
    angles = angles_at(grid, columns, place.y[rows], place.x[rows], geographic)[axis]
    polar = (np.abs(place.y[rows, None]) > POLAR) & (geographic and paired)
    return angles, crosses(angles, stencil.weights, np.where(polar, TURNING, np.pi / 4))


def weights(
    sampling: Sampling,
    stencils: Sequence[Stencil | None],
    northward: bool,
    geographic: bool,
    angle: Floats | None,
) -> list[Floats | None]:
    """The weights of the nodes of the x and of the y component; None for one that has no part.

    ``angle`` (p,) is the files' own angle from east to x, which is trusted before the positions.
    """
    paired = all(stencils)
    found = {
        n: axes(sampling, each, n, geographic, paired) for n, each in enumerate(stencils) if each
    }
    crossing = np.any([across for _, across in found.values()], axis=0)
    known = np.zeros(len(crossing)) if geographic else angle
    directions, shares = {}, {}
    for axis, (angles, _) in found.items():
        own = np.stack([np.cos(angles), np.sin(angles)])
        if known is not None:
            plain = [(np.cos(known), np.sin(known)), (-np.sin(known), np.cos(known))][axis]
            own = np.where((crossing | np.isnan(known))[:, None], own, np.array(plain)[..., None])
        directions[axis], shares[axis] = own, stencils[axis].weights  # type: ignore[union-attr]
    if len(found) == 1:
        return _alone(sampling, directions, shares, northward, crossing)

    def moment(first: int, second: int) -> Floats:
        terms = [shares[n] * own[first] * own[second] for n, own in directions.items()]
        return np.asarray(np.cumsum(np.concatenate(terms, axis=1), axis=1)[:, -1:])

    wanted, other = int(northward), int(not northward)
    mixed, across = moment(0, 1), moment(other, other)
    determinant = moment(wanted, wanted) * across - mixed**2
    sampling.reject(~(determinant[:, 0] > 1e-6), Status.OUTSIDE_GRID)
    determinant = np.where(determinant > 1e-6, determinant, 1.0)
    return [
        shares[n] * (across * own[wanted] - mixed * own[other]) / determinant
        for n, own in directions.items()
    ]


def _alone(
    sampling: Sampling,
    directions: dict[int, Floats],
    shares: dict[int, Floats],
    northward: bool,
    crossing: Bools,
) -> list[Floats | None]:
    """The weights if the files hold one component, which serves where it points east or north."""
    ((axis, own),) = directions.items()
    share = shares[axis]
    aside = np.abs((share * own[int(not northward)]).sum(axis=1)) > STRAIGHT
    turned = aside & ~crossing & sampling.table.live(sampling.rows)
    if sampling.state.world.reduce(int(turned.any()), "max"):
        raise InputError(
            f"The grid is turned against east, so a component of {sampling.anchor.name}'s vector "
            "needs the other one too, and the files show none. Name it in ensemble.quantities."
        )
    sampling.reject(aside, Status.OUTSIDE_GRID)
    result: list[Floats | None] = [None, None]
    result[axis] = share * np.sign(own[int(northward)])
    return result
