"""Files in and out. Knows no statistics."""
