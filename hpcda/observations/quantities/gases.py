"""A trace gas as a fraction by moles or by mass, of dry air or of air with its water vapour."""

import re

from hpcda.observations.quantities.air import DRY, DRY_AIR, WATER, R
from hpcda.observations.quantities.rule import Rule, same

#: In g mol-1, by the gas's name in CF. Any other gas converts between dry and moist air only.
MOLAR_MASSES = {
    "ammonia": 17.031,
    "carbon_dioxide": 44.0095,
    "carbon_monoxide": 28.0101,
    "ethane": 30.069,
    "formaldehyde": 30.026,
    "methane": 16.0425,
    "nitrogen_dioxide": 46.0055,
    "nitrogen_monoxide": 30.0061,
    "nitrous_oxide": 44.0128,
    "ozone": 47.9982,
    "sulfur_dioxide": 64.064,
    "sulfur_hexafluoride": 146.055,
}
#: The same gases by the formulas that chemistry models name them by.
BY_FORMULA = {
    "NH3": "ammonia",
    "CO2": "carbon_dioxide",
    "CO": "carbon_monoxide",
    "C2H6": "ethane",
    "CH2O": "formaldehyde",
    "CH4": "methane",
    "NO2": "nitrogen_dioxide",
    "NO": "nitrogen_monoxide",
    "N2O": "nitrous_oxide",
    "O3": "ozone",
    "SO2": "sulfur_dioxide",
    "SF6": "sulfur_hexafluoride",
}
_NAME = re.compile(r"(mole|mass)_fraction_of_(\w+?)_in_(dry_)?air")


def units(quantity: str) -> str | None:
    """The units of a gas's fraction in the rules; None for any other quantity."""
    found = _NAME.fullmatch(quantity)
    return (found and ("mol mol-1" if found[1] == "mole" else "kg kg-1")) or None


def rules(quantity: str) -> list[Rule]:
    """The rules between the four forms of the gas that ``quantity`` names, if it names one."""
    if not (found := _NAME.fullmatch(quantity)):
        return []
    moles, dry_moles, mass, dry_mass = (
        f"{kind}_fraction_of_{found[2]}_in_{air}"
        for kind in ("mole", "mass")
        for air in ("air", "dry_air")
    )
    result = [
        Rule(dry_moles, (moles, R), lambda x, r: x * (1 + r * DRY_AIR / WATER)),
        Rule(moles, (dry_moles, R), lambda x, r: x / (1 + r * DRY_AIR / WATER)),
        Rule(dry_mass, (mass, R), lambda x, r: x * (1 + r)),
        Rule(mass, (dry_mass, R), lambda x, r: x / (1 + r)),
    ]
    result += [Rule(rule.gives, rule.needs[:1], same, assumes=DRY) for rule in result]
    if molar := MOLAR_MASSES.get(found[2]):
        result.append(Rule(dry_mass, (dry_moles,), lambda x: x * (molar / DRY_AIR)))
        result.append(Rule(dry_moles, (dry_mass,), lambda x: x * (DRY_AIR / molar)))
    return result
