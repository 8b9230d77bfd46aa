"""From a problem to fits, for one place or many."""
