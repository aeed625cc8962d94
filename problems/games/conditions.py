"""The players' optimality conditions together, as a stochastic LCP.

z is y and the multipliers of the second stage; f is x and the multipliers of the first stage's rows. As
W = N', the LCP is monotone whenever the matrix of the players' Q and their coupling is.
"""

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Sparse
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.twostage.model import Model, SecondStage


def optimality_conditions(model: Model, jacobian: Sparse) -> LcpModel:
    """`jacobian` takes the place of the first stage's Hessian. f starts with x."""
    first, stage = model.first, model.second
    equal_rows, equal_y = _equal(stage, "h"), _equal(stage, "y")
    signed = (stage.base[stage.spans["y_lower"]] == 0) & ~np.isin(
        np.arange(stage.n), stage.random_entries("y_lower")
    )
    # Each side that binds reads sign × (activity − bound) ≥ 0, or = 0 where both sides are one.
    sides = {
        "h_lower": (_finite(stage, "h_lower"), 1.0, equal_rows),
        "h_upper": (_finite(stage, "h_upper") & ~equal_rows, -1.0, equal_rows),
        "y_lower": (_finite(stage, "y_lower") & ~(signed & ~equal_y), 1.0, equal_y),
        "y_upper": (_finite(stage, "y_upper") & ~equal_y, -1.0, equal_y),
    }
    free = np.concatenate([~signed | equal_y, *(equal[present] for present, _, equal in sides.values())])
    equalities = first.row_lower == first.row_upper
    below, above = np.isfinite(first.row_lower), np.isfinite(first.row_upper) & ~equalities
    first_rows = first.matrix.toarray()
    A = np.vstack([first_rows[below], -first_rows[above]])
    builder, used = lcp_builder(len(free), first.n + len(A)), stage.n
    builder.add("M", *stage.terms("D"))
    builder.add("q", *stage.terms("d"))
    identity = np.arange(stage.n), np.arange(stage.n), np.ones(stage.n), np.full(stage.n, -1)
    for bound, (present, sign, _) in sides.items():
        place, used = used + np.cumsum(present) - 1, used + int(present.sum())
        parts = {"q": stage.terms(bound), "M": stage.terms("W") if bound[0] == "h" else identity}
        for field, terms in (parts | ({"N": stage.terms("T")} if bound[0] == "h" else {})).items():
            rows, columns, weights, coordinates = (own[present[terms[0]]] for own in terms)
            builder.add(field, place[rows], columns, (-sign if field == "q" else sign) * weights, coordinates)
            if field != "q":
                mirror, turn = ("M", -sign) if field == "M" else ("W", sign)
                builder.add(mirror, columns, place[rows], turn * weights, coordinates)

    b = np.concatenate([-first.cost, first.row_lower[below], -first.row_upper[above]])
    builder.add("b", np.arange(len(b)), 0, b)
    B = np.block([[jacobian.toarray(), -A.T], [A, np.zeros((len(A), len(A)))]])
    lower = np.concatenate([first.lower, np.where(equalities[below], -np.inf, 0.0), np.zeros(above.sum())])
    upper = np.append(first.upper, np.full(len(A), np.inf))
    return LcpModel(builder.data(stage.loading.shape[1]), free, B, lower, upper, model.scenarios)


def _finite(stage: SecondStage, field: str) -> Flags:
    return np.isfinite(stage.base[stage.spans[field]])


def _equal(stage: SecondStage, letter: str) -> Flags:
    """Where the lower and the upper bound are the same function of ξ."""
    lower, upper = f"{letter}_lower", f"{letter}_upper"
    equal = stage.base[stage.spans[lower]] == stage.base[stage.spans[upper]]
    loadings = []
    for field in (lower, upper):
        own = stage.loading[stage.random_spans[field]].tocoo()
        index = stage.random_entries(field)[own.row], own.col
        loadings.append(sparse.csr_array((own.data, index), (len(equal), own.shape[1])))
    return np.asarray(equal & (abs(loadings[0] - loadings[1]).sum(axis=1) == 0))
