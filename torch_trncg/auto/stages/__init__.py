"""The fast steps of `method="auto"`. Each returns an accepted point, or None."""
