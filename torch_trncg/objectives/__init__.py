"""Value, gradient and curvature at a flat point, wherever the loss comes from."""
