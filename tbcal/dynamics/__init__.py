"""A model, and running it."""
