"""The ASCII point observations of the Model Evaluation Tools (MET): columns without a heading."""

import re

from hpcda.io.providers.records import Request, Sheet
from hpcda.io.text import blocks

#: Message type, station, time, latitude, longitude and elevation; then what was observed (a GRIB
#: code or a name), its pressure or its hours of accumulation, its height, a flag and the value.
_NAMES = (
    "message station time latitude longitude elevation variable pressure(hPa) height(m) qc value"
)
_NUMBER = rb"[ \t]+(?:[-+.\d][-+.\deE]*|NA)"
_WORD = rb"[ \t]+\S+"
_ROW = re.compile(
    rb"\s*\S+" + _WORD + rb"[ \t]+\d{8}_\d{6}" + _NUMBER * 3 + _WORD + _NUMBER * 2
    + rb"(?P<flag>" + _WORD + rb")?" + _NUMBER + rb"[ \t]*(?:\n|$)"
)  # fmt: skip
_MISSING = -9999.0


def recognise(request: Request, head: bytes) -> Sheet | None:
    if not re.search(rb"\d{8}_\d{6}", head.replace(b"\0", b"")):
        return None
    _, text = next(blocks(request.path, size=4096), (None, b""))
    if not (row := _ROW.match(re.sub(rb"(?m)^#.*\n", b"", text))):
        return None
    from hpcda.io.providers.delimited import DelimitedSheet

    request.refuse("time_format", "decimal")
    # Early versions of MET had no flag.
    sheet = DelimitedSheet(request, _NAMES if row["flag"] else _NAMES.replace(" qc", ""))
    for fills in sheet.header.fills.values():
        fills.append(_MISSING)
    return sheet
