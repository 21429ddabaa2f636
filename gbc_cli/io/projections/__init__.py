"""Readers of projections: a module for each format, chosen in `formats`."""
