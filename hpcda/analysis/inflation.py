"""Inflation of the forecast anomalies."""

from dataclasses import dataclass
from typing import Literal

from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class InflationSettings:
    multiplicative: float = setting("The factor on the forecast anomalies.", 1.0, above=0)
    where: Literal["everywhere", "observed"] = setting(
        "With observed, points that no observation reaches are not inflated.", "everywhere"
    )
