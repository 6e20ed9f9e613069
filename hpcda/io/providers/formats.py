"""The formats in which observations can come. A file's content tells which it is in.

A provider is a function ``(request, head)``, where ``head`` is the start of the file. It gives a
:class:`Sheet` if it recognises the file, and None if not. A provider's layout within netCDF is a
:class:`Product`.
"""

import re
from collections.abc import Callable

from hpcda.io import signatures
from hpcda.io.in_memory import held
from hpcda.io.providers import bufr, dart, dart_binary, gcwerks, met, vobs
from hpcda.io.providers.altimetry import Altimetry
from hpcda.io.providers.argo import Argo
from hpcda.io.providers.ghrsst import Ghrsst
from hpcda.io.providers.netcdf import NetcdfSheet
from hpcda.io.providers.product import Product
from hpcda.io.providers.records import Request, Sheet
from hpcda.io.providers.roms import Roms
from hpcda.io.providers.slices import opened as opened_netcdf
from hpcda.io.providers.tropomi import Tropomi
from hpcda.io.text import opened
from hpcda.io.truncation import require_whole
from hpcda.io.unpacking import compression, is_workbook, unpacked

Provider = Callable[[Request, bytes], Sheet | None]

#: The first that recognises a netCDF file reads it. The others are flat files, or IODA's.
PRODUCTS: tuple[type[Product], ...] = (Argo, Ghrsst, Altimetry, Tropomi, Roms)

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_WITH_PANDAS = "and save it with to_parquet or to_csv"
#: By the start of a file that no provider reads: what it is, and the way to convert it.
_UNREAD = {
    rb"(?:[\x01\r\n\w *]{0,80})GRIB...[\x01\x02]": (
        "is GRIB, which holds fields. To observe them, list their points with grib_get_data"
    ),
    rb"\xff\xffODA": "is ODB-2. Convert it with odc sql 'select *' -i FILE -f ascii",
    rb"PK\x03\x04.{26}mimetype": "is an OpenDocument sheet. Save it as xlsx or CSV",
    rb"PK\x03\x04": "is a zip archive, or a workbook that is cut short. Unpack it with unzip",
    rb"\xd0\xcf\x11\xe0": "is an Excel 97 workbook, or one with a password. Save it as xlsx or CSV",
    rb"ARROW1|FEA1": f"is an Arrow or Feather file. Read it with pandas, {_WITH_PANDAS}",
    rb"SQLite format 3": "is an SQLite database. Export a table with sqlite3 -header -csv",
    rb"\x80[\x02-\x05]": f"is a Python pickle. Read it with pandas, {_WITH_PANDAS}",
    rb"\x93NUMPY": f"is a NumPy array. Name its columns in pandas, {_WITH_PANDAS}",
    rb"MATLAB \d": "is a MATLAB file. Save it from MATLAB with writetable",
    rb"RD[AX][23]\n|X\n\0\0\0": "is an R data file. Save it from R with write.csv",
    rb"\0\0\x27\x0a": "is a shapefile. Convert it with ogr2ogr -f CSV -lco GEOMETRY=AS_XY",
    rb'\s*(?:\[\s*)?\{\s*"[^"]*"\s*:': f"is JSON. Read it with pandas, {_WITH_PANDAS}",
    rb"(?:[ \d.-]{20}){2}.{80}FM-\d": "is WRF's LITTLE_R. Name the BUFR that it was made from",
}


def _netcdf(request: Request, head: bytes) -> Sheet | None:
    if not head.startswith(_NETCDF):
        return None
    request.refuse("decimal", "column_names")
    require_whole(request.path)
    with opened_netcdf(request.path) as dataset:
        for product in PRODUCTS:
            if sheet := product.recognise(request, dataset):
                return sheet
        return NetcdfSheet(request, dataset)


# The readers of tables are imported late, since pyarrow takes long to import.
def _parquet(request: Request, head: bytes) -> Sheet | None:
    if not head.startswith(b"PAR1"):
        return None
    from hpcda.io.providers.parquet import ParquetSheet

    return ParquetSheet(request)


def _icos(request: Request, head: bytes) -> Sheet | None:
    head = head.replace(b"\0", b"")
    marks = (rb"ICOS", rb"# STATION CODE:", rb"# PARAMETER: *\w", rb"# MEASUREMENT UNIT:")
    if not all(re.search(mark, head) for mark in marks):
        return None
    from hpcda.io.providers.icos import IcosSheet

    return IcosSheet(request)


#: The first that recognises a file reads it. What none recognises is read as a text table.
BINARY: tuple[Provider, ...] = (_netcdf, _parquet, bufr.recognise, dart_binary.recognise)
TEXT: tuple[Provider, ...] = (
    dart.recognise,
    met.recognise,
    vobs.recognise,
    gcwerks.recognise,
    _icos,
)


def survey(request: Request) -> Sheet:
    """Recognise a file's format, and read its header."""
    if (frame := held(request.path)) is not None:
        from hpcda.io.providers.frame import FrameSheet

        return FrameSheet(request, frame)
    with opened(request.path) as file:
        head = file.read(4096)
    if not is_workbook(request.path, head):
        request.refuse("sheet")
        if sheet := _provided(request, head):
            return sheet
    from hpcda.io.providers.delimited import DelimitedSheet

    return DelimitedSheet(request)


def _provided(request: Request, head: bytes) -> Sheet | None:
    """Text may be compressed. A binary format must be unpacked, to be read in parts."""
    if packed := compression(head):
        inside = unpacked(request.path, head)
        head = inside.read(0, 4096) if inside else b""
        binary = head.startswith((*_NETCDF, b"PAR1")) or dart_binary.START.match(head)
        if binary or bufr.START.search(head):
            raise request.fail(
                f"is a binary file compressed with {packed[0]}. Unpack it with {packed[1]}."
            )
    elif sheet := _first(BINARY, request, head):
        return sheet
    if what := signatures.named(head, _UNREAD):
        raise request.fail(f"{what}.")
    return _first(TEXT, request, head)


def _first(providers: tuple[Provider, ...], request: Request, head: bytes) -> Sheet | None:
    return next(filter(None, (recognise(request, head) for recognise in providers)), None)
