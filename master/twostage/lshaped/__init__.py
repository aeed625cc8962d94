"""The L-shaped method: its loop, recourse oracle, cuts, master problem and stabilisations."""
