"""Compiled kernels, built from cython_kernels/. Arrays in, arrays out, no MPI, no GIL."""
