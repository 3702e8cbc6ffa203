"""The families and links that `glmm` offers, by the names that users write."""

import math
from importlib import import_module

from cpgbayes.errors import InputError, check_choice
from cpgbayes.families.base import Family
from cpgbayes.families.links import NAMED_POWERS, PowerLink

# Name -> link -> module and class, loaded on first use. The first link is the family's own.
FAMILIES = {
    "tweedie": {"log": "tweedie.TweedieFamily"},
    "truncated_poisson": {
        "log": "truncated.TruncatedPoissonFamily",
        "excess": "truncated_glm.ExcessPoissonFamily",
    },
    "truncated_negbinomial": {
        "log": "truncated.TruncatedNegativeBinomialFamily",
        "excess": "truncated_glm.ExcessNegativeBinomialFamily",
    },
    "poisson": {"log": "poisson.PoissonFamily"},
    "negbinomial": {"log": "negbinomial.NegativeBinomialFamily"},
    "gamma": {"log": "gamma.GammaFamily"},
    "gaussian": {"identity": "gaussian.GaussianFamily"},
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
    module, _, class_name = own.get(str(link), next(iter(own.values()))).partition(".")
    family = getattr(import_module(f"cpgbayes.families.{module}"), class_name)()
    if link in own:
        return family, None
    power = NAMED_POWERS[link] if isinstance(link, str) else float(link)
    return family, PowerLink(power, family.slots[0].scale)
