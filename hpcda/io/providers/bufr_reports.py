"""Decode one BUFR message with ecCodes, into a report for each station, level or point of a flight.

Templates differ in their order and in their names, so the message is read element by element. An
element that a report already has begins the next report.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpcda.io.providers.weather import AT_SURFACE

CLOCK = ("year", "month", "day", "hour", "minute", "second")
_AIR = ("temperature", "dew_point", "relative_humidity", "wind_speed", "wind_direction")
#: What each platform reports.
ELEMENTS = {
    **dict.fromkeys(AT_SURFACE, (*_AIR, "station_pressure", "sea_level_pressure")),
    "sounding": (*_AIR, "height"),
    "aircraft": (*_AIR, "mixing_ratio"),
}
#: What holds for all of a subset's reports, from where it is given: ecCodes's key, and our name.
_SHARED = {
    **{name: name for name in CLOCK},
    **{"latitude": "y", "longitude": "x", "blockNumber": "block", "stationNumber": "number"},
    **dict.fromkeys(["heightOfStation", "heightOfStationGroundAboveMeanSeaLevel"], "elevation"),
    "heightOfBarometerAboveMeanSeaLevel": "barometer",
}
#: The keys that name a platform without a WMO number, the preferred ones first.
_IDENTIFIERS = (
    *("shipOrMobileLandStationIdentifier", "marineObservingPlatformIdentifier"),
    *("buoyOrPlatformIdentifier", "wigosLocalIdentifierCharacter", "icaoLocationIndicator"),
    *("aircraftRegistrationNumberOrOtherIdentification", "aircraftFlightNumber"),
)
_COMMON = {
    **dict.fromkeys(["airTemperature", "airTemperatureAt2M"], "temperature"),
    **dict.fromkeys(["dewpointTemperature", "dewpointTemperatureAt2M"], "dew_point"),
    **dict.fromkeys(["windSpeed", "windSpeedAt10M"], "wind_speed"),
    **dict.fromkeys(["windDirection", "windDirectionAt10M"], "wind_direction"),
    "relativeHumidity": "relative_humidity",
}
_SURFACE = {
    "nonCoordinatePressure": "station_pressure",
    "pressureReducedToMeanSeaLevel": "sea_level_pressure",
}
_KEYS = {
    **dict.fromkeys(AT_SURFACE, _COMMON | _SURFACE),
    "sounding": {
        **_COMMON,
        **dict.fromkeys(["nonCoordinateGeopotentialHeight", "geopotentialHeight"], "height"),
        **dict.fromkeys(["nonCoordinateGeopotential", "geopotential"], "geopotential"),
        **{"latitudeDisplacement": "north", "longitudeDisplacement": "east"},
        **{"pressure": "pressure", "timePeriod": "later"},
    },
    "aircraft": {
        **_COMMON,
        **dict.fromkeys(["flightLevel", "height", "heightOrAltitude"], "flight_level"),
        "globalNavigationSatelliteSystemAltitude": "altitude",
        "aircraftRollAngleQuality": "rolling",
        **{"pressure": "pressure", "mixingRatio": "mixing_ratio"},
    },
}
#: By the significance of an associated field (code table 0 31 021), the
#: values that mark an element as suspect or bad.
_SUSPECT = {1: (1,), 2: (2, 3), 8: (1,)}
_READ = {*_SHARED, *_IDENTIFIERS, *(key for keys in _KEYS.values() for key in keys)}
_USEFUL = re.compile(
    "(subsetNumber|dataPresentIndicator|ReplicationFactor"
    rf"|#({'|'.join(_READ)})(->associatedField)?)$"
)
#: Messages that agree in these have the same keys.
_STRUCTURE = (
    *("bufrHeaderCentre", "masterTablesVersionNumber", "localTablesVersionNumber"),
    *("unexpandedDescriptors", "numberOfSubsets", "compressedData"),
    *(
        f"{kind}DescriptorReplicationFactor"
        for kind in ("delayed", "shortDelayed", "extendedDelayed")
    ),
)
_LISTED: dict[tuple[tuple[str, bytes], ...], list[str]] = {}
_MOST_LISTED = 100_000


class Undecodable(Exception):
    """ecCodes cannot decode a message."""


#: An element's key, its value in each subset that it covers, and whether each of those is suspect.
_Element = tuple[str, list[Any], list[bool]]


def decode(message: bytes, platform: str) -> list[dict[str, Any]]:
    """The reports of a message. Their keys are the names in this module's tables."""
    import eccodes

    handle = None
    try:
        with _quiet():
            handle = eccodes.codes_new_from_message(message)
            eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(handle, "unpack", 1)
            subsets = list(_subsets(eccodes, handle, platform))
    except (eccodes.CodesInternalError, UnicodeError, IndexError) as error:
        raise Undecodable(error) from None
    finally:
        if handle is not None:
            eccodes.codes_release(handle)
    return [
        report
        for elements, count in subsets
        for subset in range(count)
        for report in _reports(elements, subset, platform)
    ]


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep ecCodes from printing its own lines about a message that is reported anyway."""
    sys.stderr.flush()
    saved, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(nowhere)


def _keys(eccodes: Any, handle: int) -> list[str]:
    """All keys in their order. Listing them is slow, and many messages have the same."""
    arrays = [name for name in _STRUCTURE if eccodes.codes_is_defined(handle, name)]
    structure = tuple(
        (name, eccodes.codes_get_long_array(handle, name).tobytes()) for name in arrays
    )
    if structure not in _LISTED:
        if sum(map(len, _LISTED.values())) > _MOST_LISTED:
            _LISTED.clear()
        _LISTED[structure] = _list_keys(eccodes, handle)
    return _LISTED[structure]


def _list_keys(eccodes: Any, handle: int) -> list[str]:
    iterator, keys = eccodes.codes_bufr_keys_iterator_new(handle), []
    try:
        while eccodes.codes_bufr_keys_iterator_next(iterator):
            keys.append(eccodes.codes_bufr_keys_iterator_get_name(iterator))
    finally:
        eccodes.codes_bufr_keys_iterator_delete(iterator)
    return [key for key in keys if _USEFUL.search(key)]


def _subsets(eccodes: Any, handle: int, platform: str) -> Iterator[tuple[list[_Element], int]]:
    """The elements of each subset, with the count 1; or of all at once, if they are compressed."""
    compressed = eccodes.codes_get(handle, "compressedData")
    count = eccodes.codes_get(handle, "numberOfSubsets") if compressed else 1
    keys, wanted = _keys(eccodes, handle), {*_SHARED, *_IDENTIFIERS, *_KEYS[platform]}
    qualified = {key.partition("->")[0] for key in keys if key.endswith("->associatedField")}
    whole: dict[str, list[Any]] = {}

    def values(key: str) -> list[Any]:
        if key.endswith(_IDENTIFIERS) and eccodes.codes_get_native_type(handle, key) is str:
            return [_printable(each) for each in eccodes.codes_get_string_array(handle, key)]
        numbers, missing = eccodes.codes_get_double_array(handle, key), eccodes.CODES_MISSING_DOUBLE
        # 273.15 is decoded as 273.15000000000003.
        return [math.nan if each == missing else round(each, 10) for each in numbers.tolist()]

    def each_subset(key: str) -> list[Any]:
        found = values(key)
        return found * count if len(found) == 1 else found

    elements: list[_Element] = []
    judging = False  # what follows a bitmap is about the data, and repeats their keys
    for key in keys:
        name = key.rpartition("#")[2]
        if name == "subsetNumber":
            yield elements, count
            elements, judging = [], False
        judging = judging or name == "dataPresentIndicator"
        if key[0] != "#" or judging:
            continue
        if name.endswith("ReplicationFactor") and platform == "sounding":
            elements.append(("", [], []))
        elif name in wanted:
            suspect = []
            if key in qualified:
                field = f"{key}->associatedField"
                bad = _SUSPECT.get(values(f"{field}->associatedFieldSignificance")[0], ())
                suspect = [flag in bad for flag in each_subset(field)]
            if compressed or name in _IDENTIFIERS:
                elements.append((name, each_subset(key), suspect))
            else:  # one call for all the occurrences of a name is much faster
                if name not in whole:
                    whole[name] = values(name)
                elements.append((name, [whole[name][int(key.split("#")[1]) - 1]], suspect))
    yield elements, count


def _printable(word: str) -> str:
    return word.strip() if word.isascii() and word.isprintable() else ""


def _reports(elements: list[_Element], subset: int, platform: str) -> Iterator[dict[str, Any]]:
    shared: dict[str, Any] = {}
    report: dict[str, Any] = {}
    given: set[str] = set()  # the shared names that the present report has given itself
    for key, values, suspect in elements:
        name = _SHARED.get(key) or _KEYS[platform].get(key, key)
        is_shared = key in _SHARED or key in _IDENTIFIERS
        if name in given and ((is_shared and platform != "aircraft") or platform in AT_SURFACE):
            continue  # a later time, or a second sensor, such as one just above the grass
        if not key or name in given:
            yield from _finished(shared, report, platform)
            report, given = {}, set() if platform == "aircraft" else set(shared)
        if key:
            given.add(name)
            (shared if is_shared else report)[name] = values[subset]
            if suspect and suspect[subset]:
                report[f"suspect {'wind' if 'wind' in name else name}"] = True
    yield from _finished(shared, report, platform)


def _finished(
    shared: dict[str, Any], report: dict[str, Any], platform: str
) -> Iterator[dict[str, Any]]:
    """The report with its station's name, unless it has no level where it needs one."""
    levels = ("pressure", "height", "geopotential", "flight_level", "altitude")
    if not report or not (platform in AT_SURFACE or any(name in report for name in levels)):
        return
    number = 1000 * shared.get("block", math.nan) + shared.get("number", math.nan)
    names = [number, *(shared.get(key, "") for key in _IDENTIFIERS)]
    names = [n if isinstance(n, str) else "" if math.isnan(n) else f"{n:05.0f}" for n in names]
    if report.get("rolling") == 1:  # an aircraft in a turn measures the wind badly
        report["suspect wind"] = True
    yield shared | report | {"station": next(filter(None, names), "")}
