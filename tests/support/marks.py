"""Which cases run in `make test`, and which only in `make test-more`."""

import pytest


def one_in(step, cases):
    """Every step-th case runs in `make test`, and the others in `make test-more`."""
    return [
        pytest.param(
            *case if isinstance(case, tuple) else [case], marks=[pytest.mark.more] * bool(place % step)
        )
        for place, case in enumerate(cases)
    ]
