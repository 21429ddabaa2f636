"""The detector's pose and the directions of the scan, fitted to conjugate rays."""
