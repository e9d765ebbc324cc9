"""What a user states: the fluid, its boundaries and their data."""
