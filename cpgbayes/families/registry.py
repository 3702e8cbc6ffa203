"""The families and links that `glmm` and `delta` offer, by the names that users write."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial

from cpgbayes.errors import InputError, listing
from cpgbayes.families.base import Family
from cpgbayes.families.binomial import BinomialFamily
from cpgbayes.families.delta import DeltaFamily
from cpgbayes.families.delta_gamma import DeltaGammaFamily
from cpgbayes.families.delta_lognormal import DeltaLognormalFamily
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.families.gaussian import GaussianFamily
from cpgbayes.families.gengamma import DeltaGeneralizedGammaFamily, GeneralizedGammaFamily
from cpgbayes.families.hurdle import HurdleNegativeBinomialFamily, HurdlePoissonFamily
from cpgbayes.families.kinds import KindsFamily
from cpgbayes.families.links import NAMED_POWERS, PowerLink
from cpgbayes.families.lognormal import LognormalFamily
from cpgbayes.families.negbinomial import NegativeBinomialFamily
from cpgbayes.families.poisson import PoissonFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.truncated_glm import ExcessNegativeBinomialFamily, ExcessPoissonFamily
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.families.zero_inflated import InflatedNegativeBinomialFamily, InflatedPoissonFamily
from cpgbayes.priors import check_law

# Name -> link -> family. The first link is the family's own.
FAMILIES: dict[str, dict[str, Callable[[], Family]]] = {
    "tweedie": {"log": TweedieFamily},
    "truncated_poisson": {
        "log": TruncatedPoissonFamily,
        "excess": ExcessPoissonFamily,
    },
    "truncated_negbinomial": {
        "log": TruncatedNegativeBinomialFamily,
        "excess": ExcessNegativeBinomialFamily,
    },
    "poisson": {"log": PoissonFamily},
    "negbinomial": {"log": NegativeBinomialFamily},
    "gamma": {"log": GammaFamily},
    "gengamma": {"log": GeneralizedGammaFamily},
    "lognormal": {"log": LognormalFamily},
    "gaussian": {"identity": GaussianFamily},
    "binomial": {link: partial(BinomialFamily, link) for link in ("logit", "cloglog")},
}
# What a kind of record may follow: the families whose mean is exp(eta), and the binomial.
KIND_FAMILIES = ("tweedie", "poisson", "negbinomial", "gamma", "gengamma", "lognormal", "binomial")
# What takes a family's place under `zero_inflation`.
ZERO_INFLATED: dict[str, Callable[[], Family]] = {
    "poisson": InflatedPoissonFamily,
    "negbinomial": InflatedNegativeBinomialFamily,
}
# By the name of the positive part; each takes the link.
DELTA_FAMILIES: dict[str, Callable[[str], DeltaFamily]] = {
    "lognormal": DeltaLognormalFamily,
    "gamma": DeltaGammaFamily,
    "gengamma": DeltaGeneralizedGammaFamily,
    "truncated_poisson": HurdlePoissonFamily,
    "truncated_negbinomial": HurdleNegativeBinomialFamily,
}
# What other packages call the same laws.
_OTHER_NAMES = {
    "normal": "gaussian",
    "bernoulli": "binomial",
    "tw": "tweedie",
    "nb": "negbinomial",
    "nbinom2": "negbinomial",
    "negativebinomial": "negbinomial",
    "negative_binomial": "negbinomial",
    "truncated_nbinom2": "truncated_negbinomial",
}
_NOT_TRIALS = "Effort belongs in an offset, as in offset(log(hooks))."


def check_family(name: str, known: Collection[str], what: str = "family") -> None:
    """Refuse an unknown family. Only the same law under another name is suggested."""
    lowered = str(name).casefold()
    positive_part = lowered.removeprefix("delta_").removeprefix("hurdle_")
    advice = ""
    if _OTHER_NAMES.get(lowered) in known:
        advice = f"Did you mean {_OTHER_NAMES[lowered]!r}?"
    elif what == "delta family" and positive_part != lowered and positive_part in known:
        advice = f"Name the positive part alone: {positive_part!r}."
    elif positive_part != lowered and positive_part in DELTA_FAMILIES:
        advice = f"That is the delta model whose family is {positive_part!r}; see cpg.delta."
    check_law(what, name, known, advice)


def find_delta(name: str, link: str) -> DeltaFamily:
    """Return the delta model with this positive part."""
    check_family(name, DELTA_FAMILIES, "delta family")
    return DELTA_FAMILIES[name](link)


def inflate(family: Family) -> Family:
    """Return the family with extra zeros; their chance fills its second slot."""
    if family.name not in ZERO_INFLATED:
        raise InputError(
            f"`zero_inflation` is for the {listing(ZERO_INFLATED)} families, not {family.name}. "
            "To give the zeros of any other response their own formula, use cpg.delta."
        )
    return ZERO_INFLATED[family.name]()


def find_family(
    name: str, link: str | float | None, trials: str | None = None
) -> tuple[Family, PowerLink | None]:
    """Return a family, and the link to put before it unless that is one of its own.

    The default link is the logit for the binomial, and otherwise the log.
    """
    check_family(name, FAMILIES)
    by_link = FAMILIES[name]
    if name == "binomial":
        link = "logit" if link is None else link
        check_law("link for the binomial family", link, by_link)
        return BinomialFamily(str(link), trials), None
    if trials is not None:
        raise InputError(f"`trials` is for the binomial family, not {name}. {_NOT_TRIALS}")
    if link is None:
        link = "log"
    elif link in ("logit", "cloglog"):
        raise InputError(f"The {link} link is for family='binomial', not {name!r}.")
    elif isinstance(link, str):
        check_law(f"link for the {name} family", link, {**NAMED_POWERS, **by_link})
    elif isinstance(link, bool) or not isinstance(link, int | float) or not math.isfinite(link):
        raise InputError(f"`link` must be a name such as 'log', or a power, not {link!r}.")
    elif link == 0:
        link = "log"
    if link in by_link:
        return by_link[str(link)](), None
    default_link = next(iter(by_link))
    family = by_link[default_link]()
    power = NAMED_POWERS[link] if isinstance(link, str) else float(link)
    return family, PowerLink(power, family.slots[0].scale)


def find_kinds(names: Mapping[str, str], column: str, trials: str | None) -> KindsFamily:
    """Return the family of a table with several kinds of record, given each kind's by name."""
    if not names:
        raise InputError("`family` is empty. Name each kind's, as in {'count': 'poisson'}.")
    families = {}
    for label, name in names.items():
        if isinstance(name, str) and name in FAMILIES and name not in KIND_FAMILIES:
            raise InputError(
                f"The kind {label!r} cannot be {name}: all kinds share one predictor, the log of "
                f"their expected catch. Choose from {listing(map(repr, KIND_FAMILIES), most=9)}."
            )
        check_law(f"family for the kind {label!r}:", name, KIND_FAMILIES, _other_name(name))
        is_binomial = name == "binomial"
        families[label] = (
            BinomialFamily("cloglog", trials) if is_binomial else FAMILIES[name]["log"]()
        )
    if trials is not None and "binomial" not in names.values():
        raise InputError(f"`trials` is for a binomial kind, and there is none. {_NOT_TRIALS}")
    return KindsFamily(families, column)


def _other_name(name: object) -> str:
    """Suggest our name for a law that another package calls `name`."""
    ours = _OTHER_NAMES.get(str(name).casefold())
    return f"Did you mean {ours!r}?" if ours in KIND_FAMILIES else ""
