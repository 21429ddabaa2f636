"""Feldkamp, Davis and Kress's filtered backprojection, for sources on one circle or on several."""
