"""Ranks, subdomains, exchanges, exact sums and random streams. The only user of mpi4py."""
