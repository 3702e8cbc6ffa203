"""Ctrl-C and errors during NUTS end in a Python exception, and leave the process sound."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from cpgbayes.families.base import Likelihood
from cpgbayes.families.compiled import CompiledLikelihood
from cpgbayes.inference.nuts.options import NutsOptions
from cpgbayes.inference.nuts.posterior import Posterior
from cpgbayes.inference.nuts.sampler import sample_posterior
from tests import zoo

# The signal is sent once the chains have started, so that it is sure to arrive while they run.
INTERRUPTED = """
import os, signal, threading
from cpgbayes.inference.nuts import chains
from tests import zoo

signal.signal(signal.SIGINT, signal.default_int_handler)
model, tune = zoo.model("poisson"), chains.Runner.tune
first = zoo.quietly(model, "nuts", draws=20).summary()

def interrupted(self, draws):
    chains.Runner.tune = tune
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
    return tune(self, draws)

def sample_until_interrupted(cores):
    chains.Runner.tune = interrupted
    model.fit("nuts", 1, tune=10_000_000, cores=cores, progressbar=cores == 2)

try:
    sample_until_interrupted(2)
except KeyboardInterrupt:
    print("repeats:", zoo.quietly(model, "nuts", draws=20).summary().equals(first), flush=True)
try:
    sample_until_interrupted(1)
except KeyboardInterrupt:
    raise SystemExit(7)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C")
def test_ctrl_c_stops_sampling_and_the_process_lives():
    run = subprocess.run(
        [sys.executable, "-c", INTERRUPTED],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (run.returncode, run.stdout.strip()) == (7, "repeats: True"), run.stderr


class Failing:
    size, rows = 2, 10

    def __init__(self, sound_calls):
        self.left, self.lock = sound_calls, threading.Lock()

    def __call__(self, z):
        with self.lock:
            self.left -= 1
            if self.left < 0:
                raise ArithmeticError("in the density") from KeyError("the cause")
        return -z @ z / 2, -np.array(z)


@pytest.mark.parametrize("draws", [10, 100_000])
@pytest.mark.parametrize(("sound_calls", "cores"), [(1, 1), (300, 1), (300, 2)])
def test_an_error_in_the_density_is_raised_with_its_cause(sound_calls, cores, draws, capfd):
    settings = NutsOptions(1, draws, cores=cores, progressbar=False)
    with pytest.raises(ArithmeticError, match="in the density") as caught:
        sample_posterior(zoo.model("poisson").structure, [Failing(sound_calls)], settings)
    assert isinstance(caught.value.__cause__, KeyError)
    assert not capfd.readouterr().err


def test_an_error_in_python_code_inside_the_compiled_density_is_raised(monkeypatch, capfd):
    monkeypatch.setattr(CompiledLikelihood, "routine", Likelihood.routine)
    structure, failing = zoo.model("poisson").structure, Failing(300)
    density, plain = Posterior(structure), CompiledLikelihood.derivatives
    monkeypatch.setattr(
        CompiledLikelihood, "derivatives", lambda *given: failing(np.zeros(2)) and plain(*given)
    )
    with pytest.raises(ArithmeticError, match="in the density"):
        sample_posterior(structure, [density], NutsOptions(1, 100_000, progressbar=False))
    assert not capfd.readouterr().err


def test_draws_are_the_same_through_python():
    structure = zoo.model("poisson").structure
    compiled = Posterior(structure)

    class ThroughPython:
        size, rows, states = compiled.size, compiled.rows, compiled.states

        def __call__(self, z):
            return compiled(z)

    options = NutsOptions(1, draws=20, tune=20, progressbar=False)
    one, other = (sample_posterior(structure, [x], options) for x in (compiled, ThroughPython()))
    np.testing.assert_array_equal(one.draws, other.draws)
