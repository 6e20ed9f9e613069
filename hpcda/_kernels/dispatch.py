"""Which instruction set the kernels use: the widest, unless HPCDA_SIMD names a narrower one."""

import os

from hpcda._kernels import cpu
from hpcda.errors import InputError

NAMES = ("baseline", "avx2", "avx512")


def supported() -> tuple[str, ...]:
    """The instruction sets that this processor runs, narrowest first."""
    return NAMES[: cpu.best() + 1]


def chosen() -> int:
    """The index in ``NAMES`` that the kernels take as ``isa``."""
    name = os.environ.get("HPCDA_SIMD", "").lower() or supported()[-1]
    if name not in supported():
        raise InputError(
            f"HPCDA_SIMD is {name!r}, but this processor runs {', '.join(supported())}. "
            "Set it to one of those, or unset it."
        )
    return NAMES.index(name)
