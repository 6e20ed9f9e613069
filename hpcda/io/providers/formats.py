"""The formats in which observations can come. A file's content tells which it is in.

A provider is a function ``(request, head)``, where ``head`` is the start of the file. It gives a
:class:`Sheet` if it recognises the file, and None if not.
"""

from collections.abc import Callable

from hpcda.io.in_memory import held
from hpcda.io.providers import dart, gcwerks, met, netcdf, vobs
from hpcda.io.providers.records import Request, Sheet
from hpcda.io.text import opened

#: The first that recognises a file reads it. What none recognises is read as a text table.
PROVIDERS: tuple[Callable[[Request, bytes], Sheet | None], ...] = (
    netcdf.recognise,
    dart.recognise,
    met.recognise,
    vobs.recognise,
    gcwerks.recognise,
)


def survey(request: Request) -> Sheet:
    """Recognise a file's format, and read its header."""
    if (frame := held(request.path)) is not None:
        from hpcda.io.providers.frame import FrameSheet

        return FrameSheet(request, frame)
    with opened(request.path) as file:
        head = file.read(4096)
    for recognise in PROVIDERS:
        if (sheet := recognise(request, head)) is not None:
            return sheet
    from hpcda.io.providers.delimited import DelimitedSheet  # pyarrow takes long to import

    return DelimitedSheet(request)
