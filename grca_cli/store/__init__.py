"""A run on disk: its manifest, identity, lock and checkpoints."""
