"""The beam-hardening polynomial, fitted to the scan itself."""
