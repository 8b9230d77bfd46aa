"""One file an algorithm. Each takes a `Density` and returns a `Sample`."""
