"""Reads the three files of an SMPS problem, and assembles the two-stage problem."""

from pathlib import Path

from scenarist.problems.io.smps.affine_values import combine
from scenarist.problems.io.smps.core_reader import read_core
from scenarist.problems.io.smps.first_stage import build_first_stage
from scenarist.problems.io.smps.second_stage import build_second_stage
from scenarist.problems.io.smps.stage_assignment import StageAssignment
from scenarist.problems.io.smps.stoch_reader import read_stoch
from scenarist.problems.io.smps.time_reader import read_periods
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.problems.twostage.problem import TwoStageQP


def read_smps(core_path: Path, time_path: Path, stoch_path: Path, maximize: bool = False) -> TwoStageQP:
    """Return the problem that three files describe. `maximize` applies if the core file states no sense."""
    core = read_core(core_path)
    if core.maximize is not None:
        maximize = core.maximize
    periods = read_periods(time_path, core)
    values, scenarios = combine(core, read_stoch(stoch_path, core))

    stages = StageAssignment(core, periods, values)
    first_stage = build_first_stage(stages)
    second_stage = build_second_stage(stages, xi_width=sum(factor.width for factor in scenarios.factors))
    model = TwoStageModel(first_stage, second_stage, scenarios)
    hessian_names = (f"{core_path}: the first stage's Hessian", f"{core_path}: the second stage's Hessian")
    return TwoStageQP.from_model(model, stages.names(), maximize, hessian_names)
