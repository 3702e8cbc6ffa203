"""Reads the name and the numbers of a PyMC or PreliZ distribution.

Neither library is imported to find out whether an object is theirs.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpgbayes.errors import InputError

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class ForeignPrior(NamedTuple):
    """A distribution's name and arguments, as `Prior` takes them.

    `arguments` is None if no prior of ours is the same law; `name` then says what it is.
    """

    name: str
    arguments: dict[str, float | list[float]] | None = None


# Whatever arguments the user gave, PyMC's random variable holds these. By the name of its Op:
_PYMC = {
    "flat": ("Flat", ()),
    "normal": ("Normal", ("mu", "sigma")),
    "truncated_normal": ("TruncatedNormal", ("mu", "sigma", "lower", "upper")),
    "t": ("StudentT", ("nu", "mu", "sigma")),
    "cauchy": ("Cauchy", ("alpha", "beta")),
    "laplace": ("Laplace", ("mu", "b")),
    "halfnormal": ("HalfNormal", ("location", "sigma")),
    "halfstudentt": ("HalfStudentT", ("nu", "sigma")),
    "halfcauchy": ("HalfCauchy", ("beta",)),
    "exponential": ("Exponential", ("scale",)),
    "gamma": ("Gamma", ("alpha", "scale")),
    "invgamma": ("InverseGamma", ("alpha", "beta")),
    "lognormal": ("LogNormal", ("mu", "sigma")),
    "uniform": ("Uniform", ("lower", "upper")),
    "beta": ("Beta", ("alpha", "beta")),
}
_NAMES = {name for name, _ in _PYMC.values()}


def read_foreign(value: object) -> ForeignPrior | None:
    """Return what a PyMC or PreliZ distribution is, or None for any other object."""
    packages = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if "preliz" in packages:
        return _from_preliz(value)
    if "pytensor" in packages and hasattr(value, "owner"):
        return _from_pymc(value)
    return None


def _from_preliz(distribution: Any) -> ForeignPrior:
    name = type(distribution).__name__
    if name == "Truncated":
        name += type(distribution.dist).__name__
    if name not in (*_NAMES, "ChiSquared"):
        return ForeignPrior(f"PreliZ's {name}")
    # PreliZ names the arguments as PyMC does, and keeps them in the form that they were given.
    given = {key: getattr(distribution, key, None) for key in distribution.param_names}
    missing = [key for key, value in given.items() if value is None]
    if missing:
        raise InputError(f"PreliZ's {name} has no value for {missing[0]!r}. Give it one.")
    arguments = {key: np.asarray(value, dtype=float) for key, value in given.items()}
    if name == "ChiSquared":
        return ForeignPrior("Gamma", {"alpha": _plain(arguments["nu"] / 2), "beta": 0.5})
    return ForeignPrior(name, {key: _plain(value) for key, value in arguments.items()})


def _from_pymc(variable: "TensorVariable") -> ForeignPrior:
    op = None if variable.owner is None else variable.owner.op
    if not hasattr(variable, "ravel") or hasattr(variable, "dims"):
        return ForeignPrior("A variable of pymc.dims")
    if op is None or not hasattr(op, "dist_params"):
        return ForeignPrior("An expression in PyMC variables")
    if op.name not in _PYMC:
        return ForeignPrior(f"PyMC's {op._print_name[0]}")
    name, keys = _PYMC[op.name]
    tensors = op.dist_params(variable.owner)
    arguments = {key: _constant(name, x) for key, x in zip(keys, tensors, strict=True)}
    if np.any(arguments.pop("location", 0.0)):
        return ForeignPrior("A HalfNormal that does not start at zero")
    if "scale" in arguments:
        rate_name = "beta" if name == "Gamma" else "lam"
        with np.errstate(divide="ignore"):
            arguments[rate_name] = 1 / arguments.pop("scale")
    return ForeignPrior(name, {key: _plain(value) for key, value in arguments.items()})


def _constant(name: str, tensor: "TensorVariable") -> np.ndarray:
    """Return the value of one argument, which PyMC may have worked out from others."""
    from pytensor.graph.basic import Constant
    from pytensor.graph.traversal import graph_inputs

    if not all(isinstance(root, Constant) for root in graph_inputs([tensor])):
        raise InputError(
            f"The arguments of the {name} prior must be numbers, not other variables or pm.Data. "
            "For a hierarchical prior, use a random term such as (1|year), or `Model.to_pymc`."
        )
    return np.asarray(_in_doubles(tensor).eval(mode="FAST_COMPILE"), dtype=float)


def _in_doubles(tensor: "TensorVariable") -> "TensorVariable":
    """Return the same graph with its arithmetic in 64 bits; PyTensor would do 1 / 3 in 32."""
    from pytensor.tensor.elemwise import Elemwise

    node = tensor.owner
    if node is None:
        return tensor
    inputs = [_in_doubles(x) for x in node.inputs]
    if isinstance(node.op, Elemwise):
        inputs = [x if x.dtype == "bool" else x.astype("float64") for x in inputs]
    return node.op.make_node(*inputs).outputs[tensor.index]


def _plain(values: np.ndarray) -> float | list[float]:
    """Return one number or a list, to 15 digits, which undoes the rounding in 1 / (1 / 49)."""
    if values.size == 1:
        return float(f"{values.item():.15g}")
    if values.ndim > 1:
        raise InputError(
            f"A prior's argument is a number or a vector, not of shape {values.shape}."
        )
    return [float(f"{value:.15g}") for value in values]
