"""Ctrl-C and errors during NUTS end in a Python exception, and leave the process sound."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from cpgbayes.families.base import Likelihood
from cpgbayes.families.compiled import CompiledLikelihood
from cpgbayes.inference.nuts import chains
from cpgbayes.inference.nuts.posterior import Posterior
from cpgbayes.inference.nuts.sampler import Settings, sample_posterior
from tests import zoo

# The signal is sent once the chains have started, so that it is sure to arrive while they run.
INTERRUPTED = """
import os, signal, threading
from cpgbayes.inference.nuts import chains
from tests import zoo

signal.signal(signal.SIGINT, signal.default_int_handler)
model, finish = zoo.model("poisson"), chains._Guarded.finish
first = zoo.quietly(model, "nuts", draws=20).summary()

def interrupted(self, running):
    chains._Guarded.finish = finish
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
    return finish(self, running)

def sample_until_interrupted(cores):
    chains._Guarded.finish = interrupted
    model.fit("nuts", 1, draws=10_000_000, cores=cores, progressbar=cores == 2)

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
        cwd=Path(__file__).parents[2],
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


@pytest.mark.parametrize("draws", [10, 1_000_000])
@pytest.mark.parametrize(("sound_calls", "cores"), [(1, 1), (300, 1), (300, 2)])
def test_an_error_in_the_density_is_raised_with_its_cause(sound_calls, cores, draws, capfd):
    settings = Settings(1, draws, cores=cores, progressbar=False)
    with pytest.raises(ArithmeticError, match="in the density") as caught:
        sample_posterior(zoo.model("poisson").structure, Failing(sound_calls), settings)
    assert isinstance(caught.value.__cause__, KeyError)
    assert "panic" not in capfd.readouterr().err


def test_an_error_in_python_code_inside_the_compiled_density_is_raised(monkeypatch, capfd):
    monkeypatch.setattr(CompiledLikelihood, "routine", Likelihood.routine)
    structure, failing = zoo.model("poisson").structure, Failing(300)
    density, plain = Posterior(structure), CompiledLikelihood.derivatives
    monkeypatch.setattr(
        CompiledLikelihood, "derivatives", lambda *given: failing(np.zeros(2)) and plain(*given)
    )
    with pytest.raises(ArithmeticError, match="in the density"):
        sample_posterior(structure, density, Settings(1, 1_000_000, progressbar=False))
    assert "panic" not in capfd.readouterr().err


def test_draws_are_the_same_on_any_cores_and_through_python(monkeypatch):
    model = zoo.model("poisson")
    assert chains.is_free_of_lock(Posterior(model.structure))
    one, two = (zoo.quietly(model, "nuts", draws=50, cores=k).result.draws for k in (1, 2))
    np.testing.assert_array_equal(one, two)
    # The public route has only the leapfrog.
    monkeypatch.setattr(chains, "_rotate_exactly", lambda settings: None)
    leapfrog = zoo.quietly(model, "nuts", draws=50).result.draws
    monkeypatch.setattr(chains, "is_free_of_lock", lambda density: False)
    np.testing.assert_array_equal(leapfrog, zoo.quietly(model, "nuts", draws=50).result.draws)


def test_exact_rotation_gives_the_leapfrogs_posterior_in_fewer_steps(monkeypatch):
    model = zoo.model("tweedie")
    quick = zoo.quietly(model, "nuts", draws=2000)
    monkeypatch.setattr(chains, "_rotate_exactly", lambda settings: None)
    plain = zoo.quietly(model, "nuts", draws=2000)
    steps = [x.result.sample_stats["n_steps"].mean() for x in (quick, plain)]
    assert steps[0] < steps[1]
    quick, plain = quick.summary(), plain.summary()
    assert ((quick["estimate"] - plain["estimate"]).abs() < 0.1 * plain["se"]).all()
    np.testing.assert_allclose(quick["se"], plain["se"], rtol=0.1)
