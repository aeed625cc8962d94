"""Every option is declared alike everywhere, and either does something or says that it did not."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pytest
import typer

import scenarist as sc
from scenarist.cli.commands import app
from scenarist.master.run.options import Options
from scenarist.problems.twostage.generators import planted_qp

from support.bilevel_cases import SMALL
from support.paths import MICROGRID
from support.stored_runs import lcp, lognormal, mpcc

NAMES = {field.name for field in fields(Options)}
ELSEWHERE = {"workers", "address", "checkpoint"}  # see test_ray.py, test_cluster.py and test_checkpoints.py


def microgrid():
    return sc.read(MICROGRID)


def linear_bilevel():
    return SMALL["AW1"][0]


SAMPLE = {"method": "lshaped", "samples": 64}
# The problem, the options of both runs, and the value that only the second has.
CHANGES = {
    "method": (microgrid, SAMPLE, "extensive"),
    "tol": (microgrid, SAMPLE, 0.1),
    "abs_tol": (microgrid, SAMPLE, 1e9),
    "samples": (microgrid, SAMPLE, 32),
    "seed": (microgrid, SAMPLE, 1),
    "sampling": (microgrid, SAMPLE, "antithetic"),
    "confidence": (lognormal, {}, 0.8),
    "cvar_level": (microgrid, SAMPLE | {"cvar_weight": 0.5}, 0.5),
    "cvar_weight": (microgrid, SAMPLE, 0.5),
    "time_limit": (microgrid, SAMPLE, 0),
    "max_iterations": (microgrid, SAMPLE, 1),
    "cuts": (microgrid, SAMPLE, "single"),
    "inexact": (microgrid, SAMPLE, False),
    "epsilon": (microgrid, SAMPLE, 1e-5),
    "epsilon_decay": (microgrid, SAMPLE, 50),
    "beta": (lambda: planted_qp(scenarios=4096).problem, SAMPLE | {"method": "cut-sampling", "tol": 0.1}, 0),
    "subset": (lcp, {"method": "splitting"}, "monte-carlo"),
    "complementarity": (mpcc, {}, "relaxation"),
    "step": (mpcc, {}, "cg-projection"),
    "acceptance": (mpcc, {}, "centrality"),
    "barrier": (mpcc, {}, "slow"),
    "starts": (mpcc, {}, 2),
    "reformulation": (linear_bilevel, {"starts": 1, "method": "interior"}, "gap-penalty"),
}


def test_the_function_the_command_and_the_tests_have_the_same_options():
    assert set(inspect.signature(sc.solve).parameters) == NAMES | {"problem", "callback"}
    flags = {flag.name: flag.default for flag in typer.main.get_command(app).commands["solve"].params}
    assert flags.keys() >= NAMES
    assert Options.from_keywords(flags) == Options()
    keywords = {name: keyword.default for name, keyword in inspect.signature(sc.solve).parameters.items()}
    assert Options.from_keywords(keywords) == Options()
    assert CHANGES.keys() | ELSEWHERE == NAMES


@pytest.mark.filterwarnings("error:.*had no effect")
@pytest.mark.parametrize("name", CHANGES)
def test_an_option_changes_the_run(name):
    make, common, value = CHANGES[name]
    runs = [sc.solve(make(), workers=0, **common | change) for change in ({}, {}, {name: value})]
    first, again, changed = (repr([replace(entry, seconds=0) for entry in run.history]) for run in runs)
    assert first == again != changed


@pytest.mark.parametrize(
    "options",
    [{"beta": 1}, {"sampling": "sobol"}, {"confidence": 0.9}, {"method": "extensive", "cuts": 2}],
    ids=str,
)
def test_an_option_that_had_no_effect_is_named(options):
    problem = sc.TwoStageQP(c=[1], d=[-3], T=[[-1]], W=[[1]], h_upper=[0], y_upper=np.array([[1], [2]]))
    with pytest.warns(sc.InputWarning, match=f"{list(options)[-1]}: had no effect"):
        sc.solve(problem, **options)
