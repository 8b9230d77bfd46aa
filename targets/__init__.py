"""Small cited tables, one folder a study."""
