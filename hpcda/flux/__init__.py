"""Surface fluxes from concentrations: any configuration with ``[flux]``.

``inversion`` runs the windows. It is made of a ``problem`` (the transport, inventories and priors),
a case that supplies the observations (``twin`` or ``real``), the ``smoother`` or the ``exact``
answer, and the record of the ``estimates``. A real case sees the air through ``one_layer``, which
footprints extend by their ``jacobian``, or through the ``layers`` of a user's model.
"""

from hpcda.config.document import Config
from hpcda.config.model import choose_model
from hpcda.experiment.protocol import Experiment
from hpcda.flux.inversion import Inversion
from hpcda.flux.real import RealCase
from hpcda.flux.twin import TwinCase
from hpcda.parallel.world import World
from hpcda.schema import SettingError


def choose(world: World, config: Config) -> Experiment:
    """The inversion that the model and the observations call for."""
    if "estimate" in config.raw("model"):
        raise SettingError("model.estimate", "cannot go with [flux]. Keep one.")
    model = choose_model(config)
    if model.on_files:
        problem = "names a model that takes no fluxes. Choose user-transport or footprints."
        raise SettingError("model.name", problem)
    on_sphere = model.grid.metric.spherical
    if config.has("twin") and not (on_sphere and config.has("observations")):
        return Inversion(world, config, TwinCase(world, config, on_sphere))
    if not on_sphere:
        raise SettingError(
            "[flux]",
            "on real observations needs a model on the sphere, such as transport. Choose one, or "
            "add [twin].",
        )
    return Inversion(world, config, RealCase(world, config, model))
