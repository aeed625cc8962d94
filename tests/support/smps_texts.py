"""A newsvendor in SMPS, and ways to vary it."""

import textwrap

# A newsvendor buys X at 1 and sells S ≤ X, S ≤ demand at 3.
CORE = """\
NAME          NEWS
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    X         COST      1              BUDGET    1
    X         STOCK     -1
    S         COST      -3             STOCK     1
    S         DEMAND    1
RHS
    RHS       BUDGET    100            DEMAND    10
ENDATA
"""


TIME = """\
TIME          NEWS
PERIODS
    X         BUDGET                   ONE
    S         STOCK                    TWO
ENDATA
"""


STOCH = """\
STOCH         NEWS
INDEP         DISCRETE
    RHS       DEMAND    10             TWO       0.5
    RHS       DEMAND    20             TWO       0.5
ENDATA
"""


OPTIMUM = 20 - 3 * 15  # it buys 20, and sells 15 on average


def stoch_file(body):
    """Return a stoch file with these sections."""
    return "STOCH         NEWS\n" + textwrap.dedent(body).strip("\n") + "\nENDATA\n"


def core_with(sections):
    """Return the newsvendor's core file with further sections at its end."""
    return CORE.replace("ENDATA", textwrap.dedent(sections).strip("\n") + "\nENDATA")
