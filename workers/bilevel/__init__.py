"""Solving followers' problems at a given decision."""
