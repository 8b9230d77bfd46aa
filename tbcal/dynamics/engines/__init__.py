"""The ways to move a declared population through time."""
