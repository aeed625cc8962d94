"""Declares strategic bidding problems, which have one method."""

from scenarist.master.run.family import BASIC_OPTIONS, SAMPLE_OPTIONS, Family, Method, lazy

_OPTIONS = BASIC_OPTIONS | SAMPLE_OPTIONS | {"abs_tol", "confidence", "max_iterations"}

# The method's `build` takes listed scenarios' auctions and a `Progress`, and runs until it raises `Stop`.
BIDDING = Family(
    noun="a bidding problem",
    problem_type="scenarist.problems.bidding.problem:Bidding",
    methods=(Method("auto", _OPTIONS, lazy("scenarist.master.bidding.search:search_bids")),),
    solver=lazy("scenarist.master.bidding.solve:solve_bidding"),
    describe=lazy("scenarist.master.bidding.describe:describe"),
    evaluate=lazy("scenarist.master.bidding.evaluate:evaluate_bids"),
)
