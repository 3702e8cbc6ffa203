"""The families and links that `glmm` offers, by the names that users write."""

import math
from collections.abc import Callable

from cpgbayes.errors import InputError, check_choice
from cpgbayes.families.base import Family
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.families.gaussian import GaussianFamily
from cpgbayes.families.links import NAMED_POWERS, PowerLink
from cpgbayes.families.negbinomial import NegativeBinomialFamily
from cpgbayes.families.poisson import PoissonFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.truncated_glm import ExcessNegativeBinomialFamily, ExcessPoissonFamily
from cpgbayes.families.tweedie import TweedieFamily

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
    "gaussian": {"identity": GaussianFamily},
}


def find_family(name: str, link: str | float) -> tuple[Family, PowerLink | None]:
    """Return a family, and the link to put before it unless that is one of its own."""
    check_choice("family", name, FAMILIES)
    own = FAMILIES[name]
    if isinstance(link, str):
        check_choice(f"link for the {name} family", link, {**NAMED_POWERS, **own})
    elif isinstance(link, bool) or not isinstance(link, int | float) or not math.isfinite(link):
        raise InputError(f"`link` must be a name such as 'log', or a power, not {link!r}.")
    elif link == 0:
        link = "log"
    family = own.get(str(link), next(iter(own.values())))()
    if link in own:
        return family, None
    power = NAMED_POWERS[link] if isinstance(link, str) else float(link)
    return family, PowerLink(power, family.slots[0].scale)
