"""Reports for every kind of model, and one in a real browser."""

import base64
import html
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

import cpgbayes as cpg
from cpgbayes.analysis.indices.totals import Totals
from cpgbayes.reporting import fitted_analysis
from tests import zoo

LEVELS = ["<b>A</b>", "$x$", "[red]", "a/b", "=1+1", "<script>", "鮭", "tab\x01"]


def headings(page):
    return re.findall("<h2>(.*?)</h2>", page)


@pytest.fixture(scope="module")
def odd_report(tmp_path_factory):
    data = zoo.table().replace({"vessel": dict(zip("ABCDEFGH", LEVELS, strict=True))})
    model = cpg.glmm("catch ~ C(year) + vessel + offset(log(hooks)) + (1|vessel:year)", data)
    path = tmp_path_factory.mktemp("report") / "report.html"
    fits = [zoo.quietly(model, method) for method in ("mle", "nuts")]
    cpg.report(fits, path, "year", title="<i>Cod & ling</i>", rivals={"<u>": zoo.fit("pgm")})
    return path


def test_the_report_opens_with_the_index_and_verdict(odd_report):
    page = odd_report.read_text("utf-8")
    assert page.index("<figure>") < page.index("<h2>")
    assert headings(page)[:3] == ["Verdict", "Index", "Data"]
    assert {"Convergence", "Random effects", "Influence", "Rival models"} < set(headings(page))
    assert re.search(r"In 2004 the index is \d+% of what it was in 2001 .*: a fall", page)
    assert re.search(r"index in 2004 is below its mean over 2001 to 2004 is \w+ 9\d%", page)
    assert "[section-incomplete]" not in page
    assert not re.search(r'(src|href)="(?!data:|#)|https?:', page)


def test_users_text_stays_text(odd_report):
    page = odd_report.read_text("utf-8")
    assert not re.search("<(b|i|u|script)>", page)
    assert all(level in html.unescape(page) for level in LEVELS[1:])
    images = [base64.b64decode(x) for x in re.findall(r'base64,([^"]+)"', page)]
    drawn = {text for image in images for text in ElementTree.fromstring(image).itertext()}
    assert set(LEVELS[:-1]) <= drawn


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [500, 1200])
def test_in_chromium_every_image_loads_and_nothing_overflows(odd_report, tmp_path, width):
    probe = """<script>onload = () => { document.title = [
        [...document.images].filter(image => !image.naturalWidth).length,
        document.documentElement.scrollWidth > innerWidth ].join() }</script>"""
    page = re.sub('<meta http-equiv="Content-Security.*', probe, odd_report.read_text("utf-8"))
    (tmp_path / "probed.html").write_text(page, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --dump-dom"
    flags += f" --window-size={width},900" + " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [*command, (tmp_path / "probed.html").as_uri()],
        capture_output=True,
        timeout=120,
        check=True,
    )
    assert b"<title>0,false</title>" in done.stdout[:3000]


@pytest.mark.parametrize(
    ("name", "method", "section"),
    [
        ("pgm", "map", "Covariates"),
        ("delta_lognormal", "mle", "Influence"),
        ("truncated_poisson", "mle", "Residuals"),
        ("tweedie", "pql", "Random effects"),
        ("rlol", "mcem", "Laws of the strata"),
    ],
)
def test_each_factory_has_a_whole_report(name, method, section, tmp_path):
    zoo.fit(name, method).report(tmp_path / "r.html", None if name in zoo.LEAKS else "year")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert section in headings(page)
    assert "Convergence" not in headings(page)
    assert "[section-incomplete]" not in page


def test_doubts_reach_the_verdict(tmp_path, undrawn):
    data = zoo.table("poisson").assign(catch=lambda x: x["catch"] * (x["year"] != 2003))
    fits = [zoo.quietly(zoo.model("poisson", zoo.FIXED, data), x) for x in ("mle", "map")]
    cpg.report(fits, tmp_path / "r.html", "year")
    verdict = (tmp_path / "r.html").read_text("utf-8").split("<h2>")[1]
    assert "sets no bound on C(year)[2003]" in verdict
    assert verdict.count("do not reproduce the share of zeros") == 1
    assert "<code>[separation]</code>" in verdict
    assert "negbinomial" in verdict
    assert "resemble" not in verdict


def test_the_verdict_quotes_the_table_and_each_index_is_computed_once(
    tmp_path, monkeypatch, undrawn
):
    calls, draws = [], Totals.draws
    monkeypatch.setattr(Totals, "draws", lambda *given: calls.append(1) or draws(*given))
    comparisons, compare = [], fitted_analysis.compare_uncertainty
    monkeypatch.setattr(
        fitted_analysis,
        "compare_uncertainty",
        lambda fits, **options: comparisons.append(len(fits)) or compare(fits, **options),
    )
    data = zoo.table(rows=60).eval("catch = catch * (year != 2004)")
    model = zoo.model("tweedie", "catch ~ C(year)", data)
    fits = [zoo.quietly(model), zoo.quietly(model, "nuts", chains=4, draws=None)]
    assert fits[1].converged, "or the quick fit would lead the report"
    cpg.report(fits, tmp_path / "r.html", "year", relative="geometric")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert len(calls) == 1
    assert comparisons == [2]
    with pytest.warns(cpg.FitWarning):
        index = fits[1].index("year", relative="geometric")["estimate"]
    assert f"In 2003 the index is {index[2003] / index[2001]:.0%} of what it was in 2001" in page
    assert page.count("Nothing was caught in year 2004") == 1
    assert "In the index, the cause is" in page
    assert "fewer than 10 records have a catch" in page
