"""What a user sees of a run as it goes: its history, and its held-out value."""
