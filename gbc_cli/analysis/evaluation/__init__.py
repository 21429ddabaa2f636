"""Errors against a reference, and noise and resolution without one, for `gbc evaluate`."""
