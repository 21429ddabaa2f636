"""Views that face each other, and so measure the same line twice."""
