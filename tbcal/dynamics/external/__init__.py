"""Models that are not JAX: their runs, the processes that make them, and other programs."""
