"""Prepares a model for the interior-point method: its derivatives, and its standard form under a preset."""

import time

import numpy as np

from scenarist.master.nonlinear.presets import Preset
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.errors import InputError
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.workers.core.deadline import call_before
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import Scales
from scenarist.workers.nonlinear.standard_form import KktLayout, StandardForm

MAX_DENSE_ROWS = 10_000  # of a KKT matrix under step="dense"
# Differentiation stays in this process if it should take under so many seconds, or this share of those left.
BRIEF_SECONDS, BRIEF_SHARE = 0.3, 0.25


def differentiate_in_time(model: NonlinearModel, progress: Progress) -> None:
    """Build the model's derivatives, or stop the run if the time limit comes first.

    CasADi cannot be interrupted, so it works in another process if it may take a good part of the time left.
    """
    seconds_left = progress.deadline - time.monotonic()
    if model.seconds_to_differentiate() < max(BRIEF_SECONDS, BRIEF_SHARE * seconds_left):
        return
    try:
        model.set_derivatives(call_before(progress.deadline, lambda: model.derivatives))
        progress.stop_at_deadline()
    except (TimeoutError, Stop):
        raise Stop("time_limit", "The time limit was reached while the derivatives were built.") from None


def standard_form_for(evaluator: Evaluator, scales: Scales, preset: Preset, coupled: int = 0) -> StandardForm:
    """Return the form in which a preset solves a model. Scenarios depend on its first `coupled` variables."""
    if not preset.initialisation.scale_rows_down:
        scales = scales._replace(rows=np.maximum(scales.rows, 1))
    layout = KktLayout(
        relaxed=preset.complementarity == "relaxation", dense=preset.step == "dense", coupled=coupled
    )
    form = StandardForm(evaluator, scales, layout)
    if layout.dense and form.size > MAX_DENSE_ROWS:
        raise InputError(
            f"step: dense takes KKT matrices of up to {MAX_DENSE_ROWS:,} rows, not {form.size:,}"
        )
    return form


def deterministic_block(evaluator: Evaluator, scales: Scales, preset: Preset) -> Blocks:
    """Return the one block of a deterministic problem, with the preset's linear solver."""
    form = standard_form_for(evaluator, scales, preset)
    block = Blocks(form, NO_XI, weights=np.ones(1))
    if preset.inexact:
        from scenarist.workers.nonlinear.projected_cg import ProjectedCg

        block.iterative_solver = ProjectedCg(form, preset.step)
    return block
