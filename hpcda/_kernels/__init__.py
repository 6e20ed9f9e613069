"""Compiled kernels, built from cython_kernels/. Arrays in, arrays out, no MPI, no GIL."""

from hpcda._kernels.lapack import preload

preload()
