"""Tell whether observations are placed on the globe, or in a grid's own x and y."""

from collections.abc import Sequence
from dataclasses import replace

from hpcda.errors import InputError
from hpcda.io.providers.formats import survey
from hpcda.io.providers.records import Records, Request
from hpcda.io.providers.roles import measures
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.table import Target


def are_on_globe(sources: Sequence[SourceSettings], plane: Target, members: int) -> bool:
    """Whether some table gives latitudes and longitudes, and not the axes of the grid ``plane``.

    The start of each table's first file decides. Faults in it are left for the reader to report.
    """
    globe = replace(plane, spherical=True, y_name="latitude", x_name="longitude")
    for source in sources:
        if source.position:
            return True
        own = _first_records(source, plane, members)
        if own is None:
            if _first_records(source, globe, members) is not None:
                return True
        elif not {"x", "y"} & set(source.columns) and _has_latitudes(own):
            return True
    return False


def _first_records(source: SourceSettings, target: Target, members: int) -> Records | None:
    # Only the positions matter here, so no level or time is asked for.
    flat = replace(target, level_name=None, timed=False)
    targets = dict.fromkeys(source.variables or [""], flat)
    try:
        sheet = survey(Request(source.paths()[0], source, targets, members, probing=True))
        return sheet.read(0) if sheet.sizes else None
    except InputError:
        return None


def _has_latitudes(records: Records) -> bool:
    words = (records.names.get("y", ""), records.meanings.get("y", ""))
    north = (records.units.get("y") or "").lower().endswith("north")
    return north or "latitude" in map(measures, words)
