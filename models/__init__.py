"""The published studies. Each uses only the public names of tbcal."""
