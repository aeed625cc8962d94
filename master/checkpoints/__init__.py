"""Checkpoints: the state of a run, when it is saved, and its files."""
