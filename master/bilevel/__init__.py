"""Methods for bilevel programs: verified local solves, an exact penalty method, and branch and bound."""
