"""Build a cycling run's method, around which the model's parameters may be estimated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcda.analysis.parameters import Estimating, ParameterSettings
from hpcda.analysis.protocol import Method
from hpcda.config.method import Choice
from hpcda.grids.slab import OTHER_CLASS, Layout
from hpcda.models.protocol import Model
from hpcda.schema import SettingError


def build_method(
    choice: Choice,
    members: int,
    layouts: Sequence[Layout],
    model: Model,
    estimates: Mapping[str, ParameterSettings],
) -> Method:
    """Collective."""
    if not estimates:
        return choice.build(members, layouts, model)
    if not choice.cls.is_filter or members < 2 or choice.smoother:
        raise SettingError(
            "model.estimate",
            "needs an ensemble filter, with no smoother and no fluxes. Remove it, or choose letkf.",
        )
    own = Layout(layouts[0].grid, layouts[0].decomposition, parameters=True)
    if layouts[0].row_classes is not None:
        own.row_classes = np.full(len(estimates), OTHER_CLASS)
    return Estimating(choice.build(members, [*layouts, own], model), estimates)


def estimated(method: Method) -> dict[str, Any]:
    """The summary's record of the last analysis of each parameter."""
    if not isinstance(method, Estimating):
        return {}
    return {
        "parameters": {
            name: {"mean": values.mean(), "spread": values.std(ddof=1), "members": values.tolist()}
            for name, values in method.values.items()
        }
    }
