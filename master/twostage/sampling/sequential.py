"""The sequential sampling procedure, which grows samples until the optimum's confidence interval is narrow.

An outer iteration chooses a candidate decision from a sample, estimates its expected cost, and bounds its
optimality gap by replications (Mak, Morton and Wood, 1999), each from samples of its own. What follows is an
outer iteration with a larger sample, or a finer estimate of the cost, whichever should finish with less work.
"""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from scenarist.master.checkpoints.state import State
from scenarist.master.run.driver import Algorithm, StepReport, drive, iterate
from scenarist.master.run.intervals import AlphaSpending, Estimate
from scenarist.master.run.progress import INNER_ACCURACY, Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.solve import mean_value_start, open_pool_for
from scenarist.master.twostage.lshaped.stabilisation import UnboundedRay
from scenarist.master.twostage.lshaped.start import StartingPoint
from scenarist.master.twostage.sampling.candidates import Candidate, Candidates
from scenarist.master.twostage.sampling.cost_estimator import BATCHES, PILOT_SHARE, CostEstimator
from scenarist.master.twostage.sampling.cut_sampling import CutSampling
from scenarist.master.twostage.sampling.planning import (
    OuterIteration,
    PlannedEstimate,
    SampleSizePlanner,
    checked_sample_size,
)
from scenarist.master.twostage.sampling.saa import SaaSolver
from scenarist.master.twostage.sampling.simulator import Simulator
from scenarist.master.twostage.sampling.tally import InfeasibleCandidate
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.twostage.partition import MAX_CHUNKS, scenario_cost

SOLVING_STREAM = 1  # of random numbers; samples that evaluate a decision come from another stream

FIRST_SAMPLE_COST = 2**19  # of solving the default first sample once, in units of `scenario_cost`
MAX_FIRST_SIZE = 4096
# A candidate's tests are sized as if the sample that chose it had at least so many scenarios, and at least so
# many in the tail of a CVaR objective.
MIN_TEST_SIZE = 256
MIN_IN_TAIL = 32
FIRST_PILOT_RATIO = 8  # of the sample for the run's first estimate of a cost, to the size of later pilots
REPLICATIONS = 8
REPLICATION_RATIO = 4  # by which a replication is smaller than the sample that chose the candidate
GAP_ALPHA_SHARE = 0.2  # of the error probability goes to bounds on the gap, and the rest to estimates of cost

# A larger SAA is solved to this share of the relative gap that its solution is expected to have, or better.
EXPECTED_GAP_SHARE = 0.1
MAX_SAA_TOL = 1e-2
POLISHING_ITERATIONS = 8  # of the L-shaped method, after cut sampling
MAX_UNBOUNDED_SAMPLES = 6  # in a row
MAX_INFEASIBLE_CANDIDATES = 100  # in a row


def solve_sampled(model: TwoStageModel, progress: Progress, cut_sampling: bool) -> None:
    """Run the procedure until it raises `Stop`. Its candidates come from cut sampling, or else from SAAs."""
    with closing(open_pool_for(model, progress, MAX_CHUNKS)) as pool:
        simulator = Simulator(model, pool, progress, SOLVING_STREAM)
        drive(SequentialSampling(simulator, progress, cut_sampling), progress)


class SequentialSampling(Algorithm):
    """Alternates between new candidates and finer estimates of their cost, until the bounds are close enough.

    The history has a row for each outer iteration, for each further estimate of a cost, and for each
    iteration of cut sampling. A step that only plans makes no row.
    """

    STORED = {
        "draws": "_simulator",
        "feasible": "_feasible",
        "evidence": "_candidates",
        "cost_budget": "_cost_alpha",
        "regret_budget": "_gap_alpha",
        "stages": "_outer_iterations",
        "recorded": "_reported_totals",
        "start": "_start",
        "size": "_size",
        "tol": "_saa_tol",
        "unbounded": "_unbounded_in_a_row",
        "breaches": "_infeasible_in_a_row",
        "began": "_effort_before_outer",
        "search": "_cut_sampling",
        "weighed": "_control_variate_considered",
        "tries": "_planned_estimates",
    }

    def __init__(self, simulator: Simulator, progress: Progress, uses_cut_sampling: bool) -> None:
        self._simulator = simulator
        self._progress = progress
        self._uses_cut_sampling = uses_cut_sampling
        self._feasible = FeasibleSet(simulator.model.first, None, progress)
        self._saa = SaaSolver(simulator, self._feasible, progress)
        self._planner = SampleSizePlanner(simulator, progress)
        self._candidates = Candidates(self._feasible, progress)
        alpha = 1 - progress.options.confidence
        self._cost_alpha = AlphaSpending((1 - GAP_ALPHA_SHARE) * alpha)
        self._gap_alpha = AlphaSpending(GAP_ALPHA_SHARE * alpha)
        self._min_test_size = _min_test_size(simulator.model)
        self._outer_iterations = 0
        self._reported_totals = (0, 0, 0)  # the solves, pivots and feasibility cuts that the history shows
        self._unbounded_in_a_row = 0
        self._infeasible_in_a_row = 0

        # The present outer iteration.
        self._start = StartingPoint()
        self._size = 0  # of the sample that chooses the candidate
        self._saa_tol = INNER_ACCURACY * progress.tol
        self._effort_before_outer = simulator.effort()
        self._cut_sampling: CutSampling | None = None  # while that chooses the candidate
        self._outer: OuterIteration | None = None  # once the candidate's gap is bounded
        self._control_variate_considered = False
        self._planned_estimates: list[PlannedEstimate] = []

    def initialise(self) -> None:
        """Choose the first sample size, and start from the solution for the mean scenario."""
        model = self._simulator.model
        affordable_size = 2 ** round(math.log2(FIRST_SAMPLE_COST / scenario_cost(model.second)))
        default_size = max(int(min(affordable_size, MAX_FIRST_SIZE)), self._min_test_size)
        self._size = self._progress.options.samples or default_size
        self._start = mean_value_start(model, self._progress)

    def step(self, report: StepReport) -> None:
        """Make an outer iteration, estimate its candidate's cost again, or plan which of those comes next."""
        outer = self._outer
        try:
            if outer is None:
                self._make_outer_iteration(report)
            elif self._planned_estimates:
                self._refine_cost(outer, report)
            else:
                self._plan(outer)
        except InfeasibleCandidate:
            self._recover_from_infeasibility(report)
        except UnboundedRay as ray:
            self._recover_from_unboundedness(ray, report)

    # Outer iterations

    def _make_outer_iteration(self, report: StepReport) -> None:
        """Choose a candidate, make a pilot estimate of its cost, and bound its optimality gap."""
        simulator = self._simulator
        start = replace(self._start, x=self._feasible.project_if_cut_off(self._start.x))
        if self._cut_sampling is None:  # otherwise the run has resumed in the middle of cut sampling
            if self._outer_iterations and simulator.covers_all_scenarios(self._size):
                self._solve_all_scenarios(report)
                return
            if not self._outer_iterations and simulator.rare_outcomes.probes_are_cheap:
                assert start.x is not None
                self._probe(start.x)
            self._effort_before_outer = simulator.effort()

        candidate = Candidate(self._choose_decision(start), self._size)
        estimator = self._estimator_for(candidate)
        pilot_size = self._test_size if self._outer_iterations else FIRST_PILOT_RATIO * self._test_size
        with self._testing(candidate, report):
            self._probe(candidate.x)
            estimator.estimate(pilot_size // BATCHES, BATCHES, PILOT_SHARE)
            self._outer_iterations += 1
            if not self._progress.gap_is_closed:  # as it may be, with an earlier candidate's lower bound
                self._bound_optimality_gap(candidate)

        self._outer = OuterIteration(candidate, estimator, simulator.effort(since=self._effort_before_outer))
        self._cut_sampling = None
        self._control_variate_considered = False
        self._unbounded_in_a_row = 0
        self._infeasible_in_a_row = 0

    @property
    def _test_size(self) -> int:
        """The sample size in proportion to which the candidate is tested."""
        return max(self._size, self._min_test_size)

    def _choose_decision(self, start: StartingPoint) -> Floats:
        """Return the solution of an SAA, or the best point of cut sampling after polishing."""
        if not self._uses_cut_sampling:
            return self._saa.choose_decision(start, self._size, self._saa_tol)
        if self._cut_sampling is None:
            self._cut_sampling = self._new_cut_sampling(start, self._size, self._saa_tol)
            self._cut_sampling.initialise()
        iterate(self._cut_sampling, self._progress)
        # Cut sampling's t-test cannot rank decisions within a few standard errors. One shared sample can.
        near_best = StartingPoint.near(self._cut_sampling.best_point, start.value, self._size)
        return self._saa.choose_decision(near_best, self._size, self._saa_tol, POLISHING_ITERATIONS)

    def _probe(self, x: Floats) -> None:
        """Solve the recourse at x in extreme outcomes, and raise an exception if one has no optimum."""
        faulty_probes = self._simulator.probe(x)
        if faulty_probes:
            faulty_probes.require_optimal_recourse(x, self._feasible)

    def _bound_optimality_gap(self, candidate: Candidate) -> None:
        """Give a candidate confidence limits on its gap and its cost, from independent replications."""
        alpha = self._gap_alpha.spend(1 / (self._outer_iterations + 2))  # a third, a quarter of the rest, …
        size = self._test_size // REPLICATION_RATIO
        start = StartingPoint.near(candidate.x, candidate.estimated_cost.mean, size)
        replications = self._saa.replicate(start, size, REPLICATIONS, self._saa_tol)
        if replications:
            gaps = replications.costs - replications.lower_bounds
            candidate.replicated_cost = Estimate.from_batches(replications.costs, alpha).upper
            candidate.replicated_gap = Estimate.from_batches(gaps, alpha).upper

    def _solve_all_scenarios(self, report: StepReport) -> None:
        """Solve a finite distribution exactly, as the last step of the run."""
        exact = self._saa.solve_all_scenarios(self._start, self._progress.tol * INNER_ACCURACY)
        count = len(self._simulator.model.scenarios)
        best = exact.incumbent
        if best.x is not None:
            gap = max(best.value - exact.lower_bound, 0.0)
            candidate = Candidate(best.x, count, cost=Estimate.exact(best.value), replicated_gap=gap)
            self._candidates.replace_all(candidate)
        self._report_work(report, count)
        report.stop = Stop("stalled", "The bounds did not meet, although every scenario was solved.")

    # Narrowing the interval

    def _plan(self, outer: OuterIteration) -> None:
        """Plan finer estimates of the candidate's cost, or else prepare a larger outer iteration."""
        if not self._control_variate_considered:
            self._planner.consider_control_variate(outer, self._test_size)
            self._control_variate_considered = True
        growth = self._planner.saa_growth(outer)
        if growth == 1:
            self._planned_estimates = self._planner.plan_estimates(outer)
        else:
            self._enlarge_sample(outer, growth)

    def _refine_cost(self, outer: OuterIteration, report: StepReport) -> None:
        """Make the next planned estimate, and drop the rest if they are needless or far too small."""
        planned = self._planned_estimates.pop(0)
        with self._testing(outer.candidate, report):
            outer.estimator.estimate(planned.batch_size, planned.batches, planned.alpha_share, planned.extend)
        is_exact = outer.estimator.rates is None
        if is_exact or self._planner.scenarios_needed(outer) > planned.replan_above:
            self._planned_estimates = []

    def _enlarge_sample(self, outer: OuterIteration, growth: int) -> None:
        """Prepare an outer iteration that starts from this one's candidate, with a larger sample."""
        candidate = outer.candidate
        cost = candidate.estimated_cost.mean
        expected_gap = candidate.gap_bound / growth / self._progress.gap_scale(cost)
        self._start = StartingPoint.near(candidate.x, cost, self._size)
        self._size = checked_sample_size(self._size * growth)
        useful_tol = min(EXPECTED_GAP_SHARE * expected_gap, MAX_SAA_TOL)
        self._saa_tol = max(INNER_ACCURACY * self._progress.tol, useful_tol)
        self._outer = None
        self._simulator.pool.expect_work(growth * outer.effort.seconds)

    # Infeasible candidates and unbounded samples

    def _recover_from_infeasibility(self, report: StepReport) -> None:
        """Begin the outer iteration again, now with the new feasibility cuts, unless that keeps failing."""
        self._abandon_outer_iteration()
        self._infeasible_in_a_row += 1
        if self._infeasible_in_a_row > MAX_INFEASIBLE_CANDIDATES:
            report.stop = Stop("stalled", "Each decision tried was infeasible in some fresh scenario.")

    def _recover_from_unboundedness(self, ray: UnboundedRay, report: StepReport) -> None:
        """Double the sample, as it may lack the outcomes that bound the problem, or else end the run."""
        self._abandon_outer_iteration()
        self._unbounded_in_a_row += 1
        self._size *= 2
        if self._simulator.covers_all_scenarios(self._size):
            self._solve_all_scenarios(report)
        elif self._saa.descends_in_fresh_samples(ray.direction, self._size):
            raise Stop("unbounded", f"{ray.message} So it does in each of many fresh samples.")
        elif self._unbounded_in_a_row == MAX_UNBOUNDED_SAMPLES:
            raise Stop("stalled", "The samples are unbounded, each along its own ray. Bound the first stage.")

    def _abandon_outer_iteration(self) -> None:
        self._outer = None
        self._cut_sampling = None
        self._planned_estimates = []

    # The history

    @contextmanager
    def _testing(self, candidate: Candidate, report: StepReport) -> Iterator[None]:
        """Surround tests of a candidate, which make a row even if they refute it or are cut short."""
        try:
            yield
        except InfeasibleCandidate:
            self._candidates.remove(candidate)
            self._report_work(report, candidate.samples)
            raise
        except (Stop, KeyboardInterrupt):
            self._report_work(report, candidate.samples)
            raise
        self._report_work(report, candidate.samples)

    def _report_work(self, report: StepReport, samples: int) -> None:
        """Update the run's bounds, and add to a row the sample size and the work done since the last row."""
        self._candidates.update_bounds()
        solves_before, work_before, cuts_before = self._reported_totals
        solves = self._simulator.solves
        work = self._simulator.work
        cuts = len(self._feasible.limits)
        self._reported_totals = (solves, work, cuts)
        report.add(
            samples=samples,
            solves=solves - solves_before,
            work=work - work_before,
            feasibility_cuts=cuts - cuts_before,
        )

    # Checkpoints

    def state(self) -> State:
        """Return the stored attributes, and the present outer iteration if it has been made."""
        outer = self._outer
        if outer is None:
            return super().state() | {"stage": None}
        outer_state = {"candidate": outer.candidate, "looks": outer.estimator, "price": outer.effort}
        return super().state() | {"stage": outer_state}

    def restore(self, state: State) -> None:
        """Restore everything, with the cut sampling and the outer iteration that the saved run had."""
        if state["search"]:
            self._cut_sampling = self._new_cut_sampling(state["start"], state["size"], state["tol"])
        super().restore(state)
        outer_state = state["stage"]
        if outer_state:
            candidate = self._candidates.latest_if_same(outer_state["candidate"])
            estimator = self._estimator_for(candidate)
            estimator.restore(outer_state["looks"])
            self._outer = OuterIteration(candidate, estimator, outer_state["price"])

    def _new_cut_sampling(self, start: StartingPoint, size: int, tol: float) -> CutSampling:
        return CutSampling(
            self._simulator,
            self._feasible,
            self._progress,
            start=start,
            size=size,
            tol=tol,
            report_work=self._report_work,
        )

    def _estimator_for(self, candidate: Candidate) -> CostEstimator:
        return CostEstimator(candidate, self._simulator, self._feasible, self._candidates, self._cost_alpha)


def _min_test_size(model: TwoStageModel) -> int:
    """Return the least sample size on which to base tests: a power of two that puts enough in CVaR's tail."""
    tail_probability = 1 - model.risk.level if model.risk else 1
    exponent = math.ceil(math.log2(MIN_IN_TAIL / tail_probability))
    return max(MIN_TEST_SIZE, int(2**exponent))
