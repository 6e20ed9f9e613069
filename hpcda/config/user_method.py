"""Load the user's own transform that ``analysis.method = "module:Class"`` names."""

import inspect
import sys
from pathlib import Path

from hpcda.analysis.filter_settings import FilterSettings
from hpcda.analysis.user import PerturbedUserFilter, UserFilter, UserTransform
from hpcda.config.document import Config
from hpcda.config.plugins import construct, users
from hpcda.schema import SettingError, fold, keys, parse


class UserMethod:
    """A user's class, loaded but not yet built."""

    def __init__(self, config: Config, name: str) -> None:
        self._config, self._plugin = config, users(name, config.folder, "analysis.method")
        own = self._plugin.target
        if not inspect.isclass(own):
            raise SettingError(
                "analysis.method",
                f"names {name!r}, which is not a class. Write a class with a method "
                "transform(self, Y, d) that returns w and W.",
            )
        #: The keys of ``[analysis]`` that its constructor names.
        self.keys = {fold(name) for name in inspect.signature(own).parameters}
        #: The settings of ``[analysis]`` that stay ours, since the constructor does not name them.
        self.ours = FilterSettings()
        # An installed module counts too, since a method under development is often installed.
        source = getattr(sys.modules.get(own.__module__), "__file__", None)
        #: Its source files, which must not change before a run is resumed.
        self.inputs = sorted({*self._plugin.files, *([Path(source).resolve()] if source else [])})

    def build(self) -> tuple[type[UserFilter], UserTransform]:
        """Take ``[analysis]``, and return the filter's class and the transform that it applies."""
        given = self._config.raw("analysis")
        ours = {key: given[key] for key in keys(FilterSettings) if key in given.keys() - self.keys}
        self.ours = parse(FilterSettings, ours, "analysis", self._config.folder)
        chosen = {"method": self._plugin.spec, **ours}
        own = construct(self._config, "analysis", self._plugin.target, chosen)
        transform = UserTransform(own)
        return PerturbedUserFilter if transform.perturbs else UserFilter, transform
