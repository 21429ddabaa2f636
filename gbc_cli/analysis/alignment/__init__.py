"""Geometric calibration from the projections alone, for `gbc align`."""
