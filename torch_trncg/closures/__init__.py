"""Run a user's closure many times as one fixed function, and leave nothing changed."""
