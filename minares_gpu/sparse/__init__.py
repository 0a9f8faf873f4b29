"""Sparse formats, orderings and graph algorithms. Nothing here knows of a solve."""
