"""Lower and upper bounds on a flat vector, and steps that keep them."""
