"""Katsevich's exact filtered backprojection, for sources on an ordinary helix."""
