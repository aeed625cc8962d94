"""Methods for the electricity market with forward contracts, whose firms move at once or lead."""
