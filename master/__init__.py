"""The outer loops, with their options and results."""
