"""Read the attributes of a store or of its variables, or those of a netCDF4 object."""

from typing import Any


def attribute(holder: Any, name: str, default: Any = None) -> Any:
    """One attribute, or ``default`` if it is absent."""
    if hasattr(holder, "ncattrs"):
        return holder.getncattr(name) if name in holder.ncattrs() else default
    return holder.attributes.get(name, default)


def text(holder: Any, name: str) -> str:
    """An attribute as stripped text; empty if it is absent."""
    return str(attribute(holder, name, "")).strip()


def set_attributes(variable: Any, attributes: dict[str, Any]) -> None:
    """Change attributes of a variable that is being written."""
    (variable.setncatts if hasattr(variable, "ncattrs") else variable.set_attributes)(attributes)
