"""Nash-Stackelberg equilibria: several leaders who share their followers."""
