"""Frames, views and corrections as one object, and the stream of its images."""
