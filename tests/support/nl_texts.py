"""Small .nl files, written out in full."""

HEADER = "g3 1 1 0\n {n} {m} 1 0 0\n 0 0\n 0 0\n 0 0 0\n 0 0 0 1\n {discrete}\n 0 0\n 0 0\n 0 0 0 0 0\n"


def nl_file(body, n=2, m=0, discrete="0 0 0 0 0"):
    """Return a .nl file with n variables, m constraints and one objective.

    In `body`, a bar stands for a line end. `discrete` is the header's line that counts integer variables.
    """
    return HEADER.format(n=n, m=m, discrete=discrete) + body.replace("|", "\n") + "\n"


# max −(x − 3)² − (w − 1)², with the defined variable w = 2y + x² and x + y ≤ 4
MODEL = nl_file(
    "V2 1 0|1 2|o5|v0|n2|C0|n0|O0 1|o16|o0|o77|o1|v0|n3|o77|o1|v2|n1|x1|1 5|r|1 4|b|3|3|J0 2|0 1|1 1", m=1
)
