"""Users' files: tables as people really save them."""
