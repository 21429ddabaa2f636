"""The CPU back end: numba kernels with explicit vectors, run on a pool of threads."""
