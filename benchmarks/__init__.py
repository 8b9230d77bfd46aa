"""Speed of tbcal and its peers on the Malawi equations: run `python -m benchmarks`."""
