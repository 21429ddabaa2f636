"""Pictures of scans and tomograms."""
