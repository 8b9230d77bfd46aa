"""A national TB model for a programme's choices, from public files."""
