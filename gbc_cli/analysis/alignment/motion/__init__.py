"""Each view's own displacement, from the views that face it."""
