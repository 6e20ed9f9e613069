"""What it takes to run any model on a state that comes from files: the members, or a truth."""

from collections.abc import Sequence

from hpcda.coupling.external import External
from hpcda.coupling.whole_state import WholeStateModel
from hpcda.errors import InputError
from hpcda.experiment.domain import Domain
from hpcda.grids.slab import Slab
from hpcda.io.stores.ensemble import Ensemble
from hpcda.models.protocol import Model


def add_auxiliary(domain: Domain, model: Model, names: Sequence[str]) -> None:
    """Read the variables that operators need, and the terms of levels that no file will bring."""
    if isinstance(model, WholeStateModel):
        domain.add_auxiliary(list(dict.fromkeys([*names, *domain.level_terms()])))
        model.auxiliary = domain.auxiliary_fields()
    else:
        domain.add_auxiliary(names)
    for name in domain.auxiliary_apart() if isinstance(model, External) else ():
        raise InputError(
            f"{domain.ensemble.files[0]}: lacks {name}, which the observations need. An "
            "external model advances only this file, so write the variable into it."
        )


def follow(domain: Domain, model: Model, slabs: Sequence[Slab]) -> None:
    """Bring the levels and the auxiliary variables up to date with the model's forecast."""
    files = model.restarts().files if isinstance(model, External) else None
    with domain.world.meter.phase["read"]:
        if isinstance(model, WholeStateModel):
            domain.follow_held(slabs, model.read)
        else:
            domain.follow(slabs, files)


def require_same_grid(ensemble: Ensemble, model: Model) -> None:
    """Refuse files that a model with a grid of its own cannot run on."""
    first, grid = ensemble.files[0], ensemble.grids[0].grid
    if len(ensemble.grids) > 1:
        raise InputError(
            f"{first}: the variables are staggered, but this model has one grid. Use an "
            "external model, or leave some out of ensemble.variables."
        )
    if (grid.shape, ensemble.rows(0)) != (model.grid.shape, model.rows):
        raise InputError(
            "{}: has {} x {} points with {} values at each, but the model has {} x {} with {}. "
            "Change [model], or ensemble.variables and ensemble.select.".format(
                first, *grid.shape, ensemble.rows(0), *model.grid.shape, model.rows
            )
        )
