"""The heavy loops, behind the protocol in `base`."""
