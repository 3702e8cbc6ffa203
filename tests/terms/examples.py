"""One small simulated survey, and a formula for every kind of term."""

import functools
import warnings

import numpy as np
import pandas as pd

import cpgbayes as cpg
from cpgbayes.meshes import Barrier

KINDS = {
    "grouped": "(1|vessel)",
    "slopes": "(scale(depth)|vessel)",
    "independent": "(0 + zone||vessel)",
    "curve": "s(depth, k=5)",
    "curves": "zone + s(depth, by=zone, bs='cr', k=4)",
    "varying": "s(depth, by=warmth, k=4)",
    "surface": "s(X, Y, k=8)",
    "tensor": "te(depth, X, k=3)",
    "ar1": "ar1(year)",
    "ar1s": "ar1(year, group=zone)",
    "walk": "rw(year)",
    "changing_slope": "warmth + ar1(year, by=warmth)",
    "walking_slopes": "warmth + rw(year, by=warmth, group=zone)",
    "shrunk": "s(depth, bs='ts', k=5)",
    "field": "field(X, Y)",
    "yearly": "field(X, Y) + field(X, Y, time=year)",
    "barrier": "field(X, Y) + field(X, Y, time=year)",
    "stretched": "field(X, Y, anisotropy=TRUE)",
    "own_range": "field(X, Y) + field(X, Y, time=year, own_range=TRUE)",
    "stretched_own_range": (
        "field(X, Y, anisotropy=TRUE) + field(X, Y, time=year, own_range=TRUE)"
    ),
    "linked": "field(X, Y, time=year, process='ar1')",
    "walking": "field(X, Y, time=year, process='rw')",
    "by_category": "field(X, Y, group=zone)",
    "own_sigmas": "field(X, Y, time=year, process='ar1', group=zone, own_sigma=TRUE)",
    "sloping": "warmth + field(X, Y, by=warmth)",
}
YEARS = (2001, 2002, 2003, 2005, 2006)


def lattice(side=5, low=-10.0, high=110.0):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(low, high, side)] * 2))
    corner = np.arange(side * side).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + np.array(x) for x in ([0, 1, side + 1], [0, side + 1, side])])
    return cpg.Mesh(np.column_stack([400 + x, 5000 + y]), triangles)


def with_island(mesh):
    """Two specks of land, each about a triangle's centroid and clear of every tow."""
    centroids = mesh.vertices[mesh.triangles[[5, 21]]].mean(axis=1, keepdims=True)
    specks = centroids + 1e-3 * np.array([[-1, -1], [1, -1], [0, 1]])
    return cpg.Mesh(mesh.vertices, mesh.triangles, barrier=Barrier.of_triangles(specks, 0.3))


def table(rows=400, seed=0):
    """`catch` is Tweedie and `level` Gaussian, around the same predictor."""
    rng = np.random.default_rng(seed)
    x, y, step = *rng.uniform(0, 100, (2, rows)), rng.integers(5, size=rows)
    depth, warmth, vessel = (
        rng.uniform(50, 300, rows),
        rng.normal(size=rows),
        rng.integers(8, size=rows),
    )
    north, by_vessel = y > 50, rng.normal(0, 0.5, (3, 8))
    eta = np.sin(x / 20 + 0.6 * step) * np.cos(y / 25) + 0.8 * np.sin(y / 15) + np.sin(depth / 40)
    eta += 0.4 * np.sin(1.2 * step + north) + 0.5 * warmth * np.cos(x / 25) + by_vessel[0, vessel]
    eta += by_vessel[1, vessel] * (depth - 175) / 100 + by_vessel[2, vessel] * north
    columns = {"X": 400 + x, "Y": 5000 + y, "year": np.array(YEARS)[step], "depth": depth}
    columns |= {"warmth": warmth, "vessel": vessel, "zone": np.where(north, "north", "south")}
    catch = rng.gamma(2 * rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2))
    return pd.DataFrame({**columns, "catch": catch, "level": eta + rng.normal(0, 0.5, rows)})


def model(kind, factory=cpg.glmm, response="catch", data=None, **arguments):
    terms = KINDS.get(kind, kind)
    if "field" in terms:
        arguments.setdefault("mesh", with_island(lattice()) if kind == "barrier" else lattice())
    return factory(f"{response} ~ {terms}", table() if data is None else data, **arguments)


def gaussian(kind, data=None, **arguments):
    return model(kind, response="level", data=data, family="gaussian", link="identity", **arguments)


def quietly(model, method="mle", **options):
    with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
        return model.fit(method, 1, **options)


@functools.cache
def fit(kind, method="mle"):
    options = {"progressbar": False, "chains": 2, "draws": 300, "target_accept": 0.9}
    return quietly(model(kind), method, **(options if method == "nuts" else {}))


def dense_covariance(term, values):
    """The covariance of a term's effects, from the textbook and with no sparse algebra."""
    factor = term.covariance.factor(values)[0]
    space, time = np.eye(term.nodes), np.ones((1, 1))
    if (within := term.within) is not None:
        weights = within.weights_at(values)[0]
        space = np.linalg.inv(
            sum(w * x.toarray() for w, x in zip(weights, within.matrices, strict=True))
        )
    if term.process is not None:
        steps = np.arange(term.times)
        time = 1.0 + np.minimum.outer(steps, steps)
        if term.process.kind == "ar1":
            time = np.sin(values[1]) ** np.abs(np.subtract.outer(steps, steps))
    return functools.reduce(np.kron, [np.eye(term.series), time, space, factor @ factor.T])


def ages(count=3, tows=150, years=3, seed=0):
    """A row for each tow and age. Each age has its own pattern, and older ones stronger ones."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, tows))
    columns = {"X": 400 + x, "Y": 5000 + y, "year": 2001 + np.arange(tows) % years}
    rows = pd.DataFrame(columns | {"depth": rng.normal(size=tows)})
    rows = rows.merge(pd.DataFrame({"age": np.arange(1, count + 1)}), how="cross")
    age = rows["age"]
    lasting = np.sin(rows["X"] / 20 + age) * np.cos(rows["Y"] / 25)
    yearly = np.sin(rows["Y"] / 18 + 2 * age + rows["year"])
    eta = (0.6 + age / count) * (lasting + 0.6 * yearly) + 0.3 * rows["depth"]
    catch = rng.gamma(2 * rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2))
    return rows.assign(catch=catch, level=eta + rng.normal(0, 0.5, len(rows)))
