"""Kronecker factors of each layer's curvature, and the coordinates that they give."""
