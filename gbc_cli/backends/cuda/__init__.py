"""The CUDA back end. `devices`, `trust` and `sources` can be imported without CuPy."""
