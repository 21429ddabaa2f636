"""The machine's limits, the cache, and reporting progress and warnings."""
