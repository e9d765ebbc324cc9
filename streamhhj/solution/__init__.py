"""A computed flow, and what is measured on it."""
