"""A model, its priors and its targets as one density."""
