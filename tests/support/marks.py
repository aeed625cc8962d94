"""Which cases run in `make test`, and which only in `make test-more`."""

import pytest


def one_in(step, cases):
    """Return the cases as parameters. `make test` runs every step-th, and `make test-more` the rest."""
    parameters = []
    for position, case in enumerate(cases):
        values = case if isinstance(case, tuple) else (case,)
        marks = [pytest.mark.more] if position % step else []
        parameters.append(pytest.param(*values, marks=marks))
    return parameters
