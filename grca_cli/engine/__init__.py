"""Unmix a Scene into a Store. Knows no file, and no method by name."""
