"""Build each cython_kernels/NAME.pyx into hpcda._kernels.NAME. CMakeLists.txt does the same."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("cython_kernels")

# Contraction is off so that a sum has the same bits in a loop's body and in its remainder.
# The kernels ask for fused multiply-adds by name.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
# Python builds with -fwrapv, which makes every index in an inner loop cost an instruction more.
FLAGS.append("-fno-wrapv")


def extension(source: Path) -> Extension:
    """NAME.pyx, with the C files in the folder NAME/ if there is one."""
    folder = source.with_suffix("")
    headers = [*KERNELS.glob("*.h"), *folder.glob("*.h")]
    return Extension(
        f"hpcda._kernels.{source.stem}",
        [str(path) for path in (source, *sorted(folder.glob("*.c")))],
        include_dirs=[str(KERNELS)],
        depends=[str(path) for path in headers],
        extra_compile_args=FLAGS,
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in sorted(KERNELS.glob("*.pyx"))],
        build_dir="build/cython",
        include_path=[str(KERNELS)],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": min(4, os.cpu_count() or 1)}},
)
