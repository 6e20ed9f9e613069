"""The conventions that hpcda knows, and which of them a file follows."""

from hpcda.conventions.cam import CAM
from hpcda.conventions.cf import CF
from hpcda.conventions.cice import CICE
from hpcda.conventions.clm import CLM
from hpcda.conventions.fv3 import FV3
from hpcda.conventions.geos_chem import GEOSChem
from hpcda.conventions.mom6 import MOM6
from hpcda.conventions.mpas import MPAS
from hpcda.conventions.nemo import NEMO
from hpcda.conventions.protocol import Contents, Convention
from hpcda.conventions.roms import ROMS
from hpcda.conventions.wrf import WRF

#: The first that finds evidence in a file interprets it. CF takes any file, so it comes last.
_KNOWN: tuple[type[Convention], ...] = (
    WRF,
    MPAS,
    FV3,
    GEOSChem,
    CAM,
    MOM6,
    NEMO,
    ROMS,
    CICE,
    CLM,
    CF,
)
CONVENTIONS = {convention.name: convention for convention in _KNOWN}


def convention_of(file: Contents, name: str | None = None) -> Convention:
    """The convention called ``name``, or else the one that the file shows."""
    if name:
        return CONVENTIONS[name](file)
    return next(found for known in _KNOWN if (found := known(file)).evidence())
