"""Ctrl-C and errors during NUTS end in a Python exception, and leave the process sound."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from cpgbayes.inference.nuts.sampler import Settings, sample_posterior
from tests import zoo

# The signal is sent from inside the density, so that it is sure to arrive while chains run.
INTERRUPTED = """
import itertools, os, signal
import cpgbayes as cpg
from cpgbayes.inference.nuts import sampler
from tests import zoo

signal.signal(signal.SIGINT, signal.default_int_handler)
model, guarded = zoo.model("poisson"), sampler._Guarded.__call__
first = zoo.quietly(model, "nuts", draws=20).summary()

def sample_until_interrupted(cores):
    calls = itertools.count()
    def density(self, z):
        if next(calls) == 500:
            os.kill(os.getpid(), signal.SIGINT)
        return guarded(self, z)
    sampler._Guarded.__call__ = density
    model.fit("nuts", 1, draws=1_000_000, cores=cores, progressbar=cores == 2)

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
