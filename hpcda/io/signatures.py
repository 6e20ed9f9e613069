"""Name a file that hpcda does not read by its first bytes, with the way to convert it."""

import re

#: Those that neither the readers of members nor those of observations take.
_FOREIGN = {
    rb"\x28\xb5\x2f\xfd": "is compressed with Zstandard. Unpack it with unzstd",
    rb"\x1f\x9d": "is compressed with compress. Unpack it with uncompress",
    rb"7z\xbc\xaf": "is a 7-Zip archive. Unpack it with 7z x",
    rb".{257}ustar": "is a tar archive. Unpack it with tar -xf",
    rb"\x0e\x03\x13\x01": "is HDF4. Convert it with h4tonccf or ncl_convert2nc",
    rb"II[*+]\0|MM\0[*+]": "is a TIFF image. Convert it with gdal_translate -of netCDF",
    rb"%PDF-": "is a PDF document. Ask its source for the numbers as a file",
    rb"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with git lfs pull",
    rb"\s*<(?i:!doctype|html|\?xml)": "is a web page, perhaps of an error. Download it again",
}


def named(head: bytes, own: dict[bytes, str]) -> str | None:
    """What a file is and what to do, by a reader's ``own`` patterns and then the common ones."""
    patterns = (*own.items(), *_FOREIGN.items())
    return next((what for start, what in patterns if re.match(start, head, re.DOTALL)), None)
