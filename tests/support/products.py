"""Small files in the layouts of providers, with made-up values."""

import struct

import numpy as np

from tests.support.sources import write_netcdf

FILL = {"_FillValue": 99999.0}


def characters(*words):
    return np.array([list(word) for word in words], "S1")


def argo(path, **changes):
    """Three profiles of three levels: raw, adjusted, and at a bad position."""
    on, raw = "N_PROF N_LEVELS", np.array([[10.0, 9, 8], [7, 6, 99999], [5, 4, 3]])
    adjusted = np.array([[99999.0] * 3, [7.5, 6.5, 99999], [99999] * 3])
    pressure = np.tile([10.0, 500, 1000], (3, 1))
    variables = {
        "PLATFORM_NUMBER": ("N_PROF STRING4", characters("101 ", "101 ", "202 ")),
        "DATA_MODE": ("N_PROF", characters("RDR")[0]),
        "JULD": ("N_PROF", [7305.0, 7306, 7307], {"units": "days since 1950-01-01"}),
        "JULD_QC": ("N_PROF", characters("111")[0]),
        "LATITUDE": ("N_PROF", [30.0, 30, 30]),
        "LONGITUDE": ("N_PROF", [-30.0, -31, -32]),
        "POSITION_QC": ("N_PROF", characters("184")[0]),
        "PRES": (on, pressure, FILL),
        "PRES_QC": (on, characters("113", "111", "111")),
        "PRES_ADJUSTED": (on, pressure + 2, FILL),
        "PRES_ADJUSTED_QC": (on, characters("   ", "111", "   ")),
        "TEMP": (on, raw, FILL),
        "TEMP_QC": (on, characters("141", "44 ", "111")),
        "TEMP_ADJUSTED": (on, adjusted, FILL),
        "TEMP_ADJUSTED_QC": (on, characters("   ", "12 ", "   ")),
        "TEMP_ADJUSTED_ERROR": (on, np.where(adjusted < 99, 0.004, 99999), FILL),
    }
    return write_netcdf(path, variables | changes, "NETCDF3_CLASSIC")


def ghrsst(path, gridded=False, **others):
    """Six pixels: good, good, poor, empty, ice and good. ``others`` are further fields."""
    on = "time lat lon" if gridded else "time nj ni"

    def field(values, kind, **about):
        return on, np.array(values, kind).reshape(1, 2, 3), about

    packing = {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": np.int16(-32768)}
    lat, lon = [10.0, 11], [20.0, 21, 22]
    grid = np.meshgrid(lat, lon, indexing="ij")
    variables = {
        "time": ("time", np.int32([0]), {"units": "seconds since 1981-01-01"}),
        "lat": ("lat", lat) if gridded else ("nj ni", grid[0]),
        "lon": ("lon", lon) if gridded else ("nj ni", grid[1]),
        "sea_surface_temperature": field([1500, 1510, 900, -32768, 0, 1520], "i2", **packing),
        "sst_dtime": field([0, 60, 120, 0, 0, 300], "i2"),
        "sses_bias": field([30, -10, 0, 0, 0, 0], "i1", scale_factor=0.01),
        "sses_standard_deviation": field([40] * 6, "i1", scale_factor=0.01),
        "quality_level": field([5, 4, 3, 0, 5, 5], "i1"),
        "l2p_flags": field([1, 1, 1, 2, 5, 65], "i2"),
    }
    variables |= {name: field(values, "f8") for name, values in others.items()}
    return write_netcdf(path, variables, "NETCDF3_CLASSIC")


def altimetry(path, grouped=False, **others):
    """Four points: good, in rain, with too few ranges, and good. ``others`` join the anomaly."""
    top, band = ("data_01/", "data_01/ku/") if grouped else ("", "")
    anomaly = {"units": "m", "standard_name": "sea_surface_height_above_sea_level"}
    variables = {
        f"{top}time": ("time", np.arange(4.0), {"units": "seconds since 2000-01-01"}),
        f"{top}latitude": ("time", [10.0, 11, 12, 13]),
        f"{top}longitude": ("time", [200.0, 201, 202, 203]),
        f"{top}rain_flag": ("time", np.int8([0, 1, 0, 0])),
        f"{top}mean_dynamic_topography": ("time", [0.4, 0.4, 0.4, 0.3], {"units": "m"}),
        f"{band}range_ocean_numval": ("time", np.int8([20, 20, 9, 10])),
        f"{band}ssha": ("time", [0.1, 0.2, 0.3, 0.25], anomaly),
    }
    variables |= {band + name: ("time", *each) for name, each in others.items()}
    return write_netcdf(path, variables)


def tropomi(path, delay="milliseconds"):
    """Two scan lines of two pixels. The kernel sees only the lower of two layers."""
    on, given = "time scanline ground_pixel", "PRODUCT/SUPPORT_DATA/INPUT_DATA/"

    def field(values, **about):
        return on, np.broadcast_to(values, (1, 2, 2)), about

    def profile(values):
        return f"{on} layer", np.broadcast_to(values, (1, 2, 2, 2))

    corrected = [[1850.0, 1860], [99999, 1870]]
    variables = {
        "PRODUCT/time": ("time", [86400], {"units": "seconds since 2010-01-01"}),
        "PRODUCT/delta_time": ("time scanline", [[1000, 2500]], {"units": delay}),
        "PRODUCT/latitude": field(10.0),
        "PRODUCT/longitude": field([20.0, 21]),
        "PRODUCT/qa_value": field(np.uint8([[100, 40], [0, 100]]), scale_factor=np.float32(0.01)),
        "PRODUCT/methane_mixing_ratio": field(1800.0, units="1e-9"),
        "PRODUCT/methane_mixing_ratio_bias_corrected": field(corrected, units="1e-9", **FILL),
        "PRODUCT/methane_mixing_ratio_precision": field(3.0, units="1e-9"),
        "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS/column_averaging_kernel": profile([0.0, 1]),
        f"{given}dry_air_subcolumns": profile([2e5, 1.5e5]),
        f"{given}methane_profile_apriori": profile([2e5 * 1700e-9, 1.5e5 * 1900e-9]),
        f"{given}surface_pressure": field(1e5, units="Pa"),
        f"{given}pressure_interval": field(5e4, units="Pa"),
    }
    return write_netcdf(path, variables)


def roms(path):
    """Sea level, temperatures at 500 m and on the top one of three levels, and a salinity."""
    columns = {
        "type": [1, 6, 6, 7],
        "value": [0.4, 11, 15.5, 35],
        "error": [0.0004, 0.25, 0.16, 0.01],
        "depth": [0.0, -500, 3, -1000],
        "lon": [-130.0] * 4,
        "lat": [35.0] * 4,
        "provenance": [1, 6, 2, 7],
    }
    variables = {f"obs_{name}": ("datum", values) for name, values in columns.items()}
    variables["obs_error"] += ({"long_name": "observation error covariance"},)
    variables["obs_time"] = ("datum", [1.0] * 4, {"units": "days since 1970-01-01 00:00:00 GMT"})
    return write_netcdf(path, variables)


ICOS = """\
# TITLE: CH4 - continuous time series from ICOS, made up
# STATION CODE: ABC
# LATITUDE: 52.5 N
# LONGITUDE: -2.5 E
# ALTITUDE: 200 m asl
# PARAMETER: CH4
# TIME INTERVAL: hourly
# MEASUREMENT UNIT: nmol.mol-¹
#   - Time-averaged values are reported at the beginning of the averaging interval.
#Site;SamplingHeight;Year;Month;Day;Hour;Minute;ch4;Stdev;NbPoints;Flag
ABC;90;1970;01;01;00;00;1950.5;3.0;50;O
ABC;90;1970;01;01;01;00;-999.990;-9.990;0;N
ABC;90;1970;01;01;02;00;2500.0;3.0;50;K
ABC;90;1970;01;01;03;00;1960.0;0.0;1;U
"""


def binary_dart(records, order="<", real="d"):
    """Records are as for ``dart_sequence``, but with a list of bytes as their extra records."""
    count = len(records)

    def pack(form, *values):
        return struct.pack(order + form, *values)

    parts = [b"obs_sequence", b"obs_type_definitions", pack("i", 2)]
    parts += [pack("i32s", 5, b"RADIOSONDE_TEMPERATURE".ljust(32))]
    parts += [pack("i32s", 9, b"RADIOSONDE_U".ljust(32)), pack("4i", 1, 1, count, count)]
    parts += [b"observation".ljust(64), b"Data QC".ljust(64), pack("2i", 1, count)]
    for kind, value, flag, lon, lat, level, code, extra in records:
        parts += [pack(real, value), pack(real, flag), pack("3i", -1, -1, -1)]
        parts += [pack(f"3{real}i", *np.radians([lon, lat]), level, code), pack("i", kind), *extra]
        parts += [pack("2i", 3600, 134775), pack(real, 4.0)]
    return b"".join(pack("i", len(part)) + part + pack("i", len(part)) for part in parts)


def bufr(category, descriptors, values, subsets=1, compressed=False, **replications):
    """One message of 2020-01-02 03:04. ``values`` gives each key all its occurrences."""
    import eccodes

    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {
        "dataCategory": category,
        "numberOfSubsets": subsets,
        "compressedData": int(compressed),
    }
    for key, value in header.items():
        eccodes.codes_set(handle, key, value)
    for key, counts in replications.items():
        eccodes.codes_set_array(handle, key, counts)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    clock = zip(("year", "month", "day", "hour", "minute"), (2020, 1, 2, 3, 4), strict=True)
    for key, value in ({key: [n] * subsets for key, n in clock} | values).items():
        eccodes.codes_set_array(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


#: The descriptors of a date, an hour and minute, and a position.
WHEN_AND_WHERE = [301011, 301012, 301021]


def sounding():
    """WMO's template for a radiosonde, with two levels and a drift."""
    values = {"blockNumber": [3], "stationNumber": [5], "latitude": [60.0], "longitude": [-1.0]}
    levels = {
        "pressure": (85000.0, 50000.0),
        "airTemperature": (275.15, 250.0),
        "windSpeed": (10.0, 20.0),
        "windDirection": (270, 180),
        "timePeriod": (300, 1200),
        "latitudeDisplacement": (0.01, 0.2),
        "longitudeDisplacement": (0.03, 0.1),
    }
    values |= {f"#{n + 1}#{key}": [each[n]] for key, each in levels.items() for n in (0, 1)}
    return bufr(
        2,
        [309052],
        values,
        inputExtendedDelayedDescriptorReplicationFactor=[2],
        inputDelayedDescriptorReplicationFactor=[1],
    )


def stations(compressed=False):
    """Two stations, of which each has a second thermometer just above the ground."""
    values = {"latitude": [50.0, 51], "longitude": [10.0, 11], "blockNumber": [10, 10]}
    values |= {"stationNumber": [1, 2], "nonCoordinatePressure": [99000.0, 98000]}
    if compressed:
        values |= {"#1#airTemperature": [280.0, 281], "#2#airTemperature": [270.0, 271]}
    else:
        values["airTemperature"] = [280.0, 270, 281, 271]
    return bufr(0, [301001, *WHEN_AND_WHERE, 10004, 12101, 12101], values, 2, compressed)


def aircraft():
    """Two reports at the flight levels of 500 and 200 hPa. The second aircraft is turning."""
    values = {"latitude": [40.0, 41], "longitude": [5.0, 6], "flightLevel": [5574, 11784]}
    values |= {"airTemperature": [252.0, 217], "windSpeed": [10.0, 30], "windDirection": [90, 270]}
    values["aircraftRollAngleQuality"] = [0, 1]
    return bufr(4, [*WHEN_AND_WHERE, 7010, 11001, 11002, 2064, 12101], values, 2, True)
