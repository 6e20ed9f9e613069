"""The table of forecast models."""

from hpcda.config.document import Config
from hpcda.config.plugins import builtin
from hpcda.models.protocol import Model

MODELS = {
    "lorenz63": "hpcda.models.lorenz63:Lorenz63",
    "lorenz96": "hpcda.models.lorenz96:Lorenz96",
    "advection": "hpcda.models.advection:Advection",
    "transport": "hpcda.models.transport:Transport",
    "external": "hpcda.models.external:External",
}


def choose_model(config: Config) -> Model:
    """Take ``[model]`` and build the model that it names."""
    name = config.choice("model", "name", MODELS)
    cls = builtin(MODELS[name])
    return cls(config.section("model", cls.Settings, {"name": name}))
