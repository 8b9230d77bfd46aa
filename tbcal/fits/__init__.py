"""A finished fit: reading it, saving it and comparing it with others."""
