"""The files that laboratory scanners write, turned into ordinary config keys."""
