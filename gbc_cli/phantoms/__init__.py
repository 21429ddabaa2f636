"""Objects to simulate scans of."""
