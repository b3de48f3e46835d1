"""Races against other optimizers, on the same closures and the same clock."""
