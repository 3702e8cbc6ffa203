"""Models, fits and findings as a notebook shows them."""

import subprocess
import sys
from html.parser import HTMLParser

import pytest

import cpgbayes as cpg
from cpgbayes.findings import Findings
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")

LEVELS = ["<b>A</b>", "$x$", "a&amp;b", "</table><i>"]
OUR_TAGS = "div style dl dt dd p strong code table caption thead tbody tr th td"


class Shown(HTMLParser):
    """The tags and the text that a browser would find."""

    def __init__(self, thing):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(thing._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data + " "


def test_users_text_stays_text():
    table = zoo.table().replace({"vessel": dict(zip("ABCD", LEVELS, strict=True))})
    table["catch"] *= table["vessel"] != "<b>A</b>"
    table = table.rename(columns={"catch": "<u>kg</u>"})
    model = cpg.glmm("`<u>kg</u>` ~ 0 + vessel + I(depth<150)", table)
    fit = model.fit("mle")
    findings = fit.check()
    separation = next(finding for finding in findings if finding.code == "separation")
    for thing, texts in [
        (model, ["`<u>kg</u>` ~", "Priors"]),
        (fit, ["`<u>kg</u>` ~", *LEVELS, str(separation), f"{fit.loglik:.3f}"]),
        (findings, list(map(str, findings))),
        (separation, ["Warning", "<b>A</b>", "[separation]"]),
    ]:
        shown = Shown(thing)
        assert shown.tags <= set(OUR_TAGS.split())
        assert [text for text in texts if text not in shown.text] == []
        assert "mathjax_ignore" in thing._repr_html_()
    assert "Nothing doubtful" in Shown(Findings()).text


@pytest.mark.parametrize(
    ("name", "method"),
    [("pgm", "map"), ("delta_lognormal", "mle"), ("rlol", "mle"), ("rdlol", "mle")],
)
def test_each_kind_of_model_shows_what_it_prints(name, method):
    fit = zoo.fit(name, method)
    of_fit = Shown(fit).text
    assert all(text in of_fit for text in (fit.label, *fit.summary().index))
    of_model = Shown(fit.model).text
    assert all(repr(prior) in of_model for prior in fit.model.priors.values())
    assert all(law in of_model for law in fit.structure.effect_laws())


def test_the_priors_are_not_shown_as_a_posterior():
    text = Shown(zoo.model("rlol").fit("prior", 1, draws=50)).text
    assert "[prior-only]" in text
    assert "Posterior" not in text


def test_showing_a_fit_loads_no_plotting_or_template_library():
    script = """
import sys, cpgbayes as cpg
model = cpg.glmm("count ~ depth", cpg.datasets.schools(tows=50), "poisson")
assert model._repr_html_() and model.fit("mle")._repr_html_()
assert not {"matplotlib", "jinja2", "pymc", "xarray"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
