"""What a user declares: compartments, strata, flows and series, and what a run gives back."""
