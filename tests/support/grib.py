"""Make GRIB messages with ecCodes alone."""

import eccodes
import numpy as np

#: A regular grid of 4 x 5 points, from 50 to 47 north and from 10 to 14 east.
REGULAR = {
    "Ni": 5,
    "Nj": 4,
    "latitudeOfFirstGridPointInDegrees": 50.0,
    "latitudeOfLastGridPointInDegrees": 47.0,
    "longitudeOfFirstGridPointInDegrees": 10.0,
    "longitudeOfLastGridPointInDegrees": 14.0,
    "iDirectionIncrementInDegrees": 1.0,
    "jDirectionIncrementInDegrees": 1.0,
}


def message(values, edition=2, grid=REGULAR, sample=None, number=None, packing=None, **keys):
    """One field; NaN goes into a bitmap. By default it is temperature at 500 hPa."""
    handle = eccodes.codes_grib_new_from_samples(sample or f"regular_ll_pl_grib{edition}")
    member = {"productDefinitionTemplateNumber": 1} if edition == 2 else {}
    member = {} if number is None else {**member, "number": number}
    usual = {"typeOfLevel": "isobaricInhPa", "level": 500, "shortName": "t", "bitsPerValue": 16}
    for key, value in {**grid, **member, "dataDate": 20240101, **usual, **keys}.items():
        setter = eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set
        setter(handle, key, value)
    if np.isnan(values).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel())
    if packing:
        eccodes.codes_set(handle, "packingType", packing)
    result = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return result


def write_grib(data, path, **options):
    """A Dataset with the dimensions (number, isobaricInhPa, y, x), on the grid ``REGULAR``."""
    fields = [
        message(level.values, number=number, level=int(p), shortName=name, **options)
        for name, variable in data.items()
        for number, member in enumerate(variable)
        for p, level in zip(data.isobaricInhPa.values, member, strict=True)
    ]
    path.write_bytes(b"".join(fields))
