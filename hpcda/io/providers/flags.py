"""Decide which rows their flags reject: by the provider's rule, or by the settings."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from hpcda.arrays import Bools
from hpcda.io.providers.records import Records, Request
from hpcda.io.providers.roles import NOAA_FLAGS, fits, key, noaa_flag_is_good

#: Probably bad, bad and missing on the scale that Argo, OceanSITES, SeaDataNet and QARTOD share.
_BAD_QC = (3, 4, 9)
_BAD_MEANING = re.compile(r"(?i)bad|fail|suspect|doubt|reject|missing|erroneous|wrong|invalid")


def usual_rule(name: str, meanings: Mapping[int, str] | None = None) -> Callable[[str], bool]:
    """Which flags are good, for a column that is heeded without being asked for.

    ``meanings`` are the file's own words for its flags.
    """
    if key(name) in NOAA_FLAGS:
        return noaa_flag_is_good
    if key(name).endswith("_qc"):
        bad = [flag for flag, words in (meanings or {}).items() if _BAD_MEANING.search(words)]
        return lambda flag: not _accepts(bad or _BAD_QC, flag)
    return "0".__eq__  # IODA's PreQC and the retrievals' quality flags


def flagged(request: Request, records: Records) -> Bools:
    """The rows that any of their flags rejects."""
    source, rejected = request.source, np.zeros(len(records.line), bool)
    if records.flags:
        accepted = source.accepted_flags
        good = records.good_flag if accepted is None else partial(_accepts, accepted)
        rejected |= ~records.flags.where(good)
    if absent := [name for name in source.flag_columns if name not in records.other_flags]:
        raise request.fail(
            f"has no flag {absent[0]!r} that can be tested. Take it out of `other_flags` and "
            "`rejected_bits`."
        )
    for name, accepted in source.other_flags.items():
        rejected |= ~records.other_flags[name].where(partial(_accepts, accepted))
    for name, bits in source.rejected_bits.items():
        mask = sum(1 << bit for bit in set(bits))
        rejected |= records.other_flags[name].where(partial(_has_bits, request, name, mask))
    return rejected


def _accepts(accepted: Sequence[int | str], flag: str) -> bool:
    return any(fits(flag, str(item)) or _whole(flag) == str(item) for item in accepted)


def _whole(flag: str) -> str:
    return flag.rstrip("0").rstrip(".,") if flag[-2:] in (".0", ",0") else flag


def _has_bits(request: Request, name: str, mask: int, flag: str) -> bool:
    """A flag that is missing does not show that its bits are clear."""
    if flag.lower() in ("", "nan", "na"):
        return True
    if not re.fullmatch(r"[+-]?\d{1,20}|0[xX][\da-fA-F]{1,16}", _whole(flag)):
        raise request.fail(
            f"`rejected_bits` needs whole numbers, but {name!r} holds {flag[:40]!r}. Test it with "
            "`other_flags` instead."
        )
    return bool(int(_whole(flag), 16 if "x" in flag.lower() else 10) & mask)
