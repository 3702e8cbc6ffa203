"""Record seeded results for every family, term and method, or hold them against a record.

For a change that should alter no number: run it with ``record FILE`` before, and ``compare FILE``
after, on one machine.
"""

import argparse
import hashlib
import json
import warnings
from pathlib import Path

import numpy as np

import cpgbayes as cpg
from tests import zoo
from tests.terms import examples

OPTIONS = {
    "ep": {"draws": 100, "cores": 1, "progressbar": False},
    "nuts": {"draws": 30, "tune": 30, "chains": 1, "target_accept": 0.8, "progressbar": False},
}


def cases():
    """Yield a name, a model, its methods and its index's column."""
    for name in zoo.NAMES:
        own = ["mcem"] if name in zoo.LEAKS else ["ep"]
        own += ["pql"] * (name == "tweedie")
        yield name, zoo.model(name), ["mle", "map", "nuts", *own], zoo.by(name)
    for kind in examples.KINDS:
        yield kind, examples.model(kind), ["mle", "ep", "nuts"], None


def digest(values):
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float).tobytes()).hexdigest()[:12]


def results():
    found = {}
    for name, model, methods, by in cases():
        found[f"{name}: prior draws"] = digest(model.simulate(2, 1))
        for method in methods:
            fit = model.fit(method, 1, **OPTIONS.get(method, {}))
            answers = {
                "summary": fit.summary(),
                "predictions": fit.predict(),
                "replicates": fit.simulate(2, 1),
                "residuals": fit.residuals(),
            }
            if by is not None:
                answers["index"] = fit.index(by)
            found |= {f"{name}, {method}: {what}": digest(x) for what, x in answers.items()}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpg.FitWarning)
    found = results()
    if options.action == "record":
        options.file.write_text(json.dumps(found, indent=0))
        raise SystemExit
    recorded = json.loads(options.file.read_text())
    changed = [name for name in recorded if found.get(name) != recorded[name]]
    print(*changed, f"{len(changed)} of {len(recorded)} results changed.", sep="\n")
    raise SystemExit(bool(changed))
