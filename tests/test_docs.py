"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re
from pathlib import Path

import pytest

import cpgbayes as cpg
from benchmarks import manual
from cpgbayes.cli import main
from cpgbayes.finding_codes import CODES
from tests.released_interface import flags_of, public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing a figure takes longer than most of these fits, and tests/plots does it.
    monkeypatch.setattr("cpgbayes.plots.style.Plot.savefig", lambda plot, path, **options: None)
    for example in manual.run_examples(page.read_text("utf-8"), page.name):
        if example.shown is not None:
            remedy = f"Run `python -m benchmarks.manual {page.stem}`, and reread the page's text."
            assert manual.agrees(example.shown, example.printed), f"{example.printed}\n{remedy}"


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("2015    4.70 -0.02  1,229 cells in 3.1 s", True),
        ("2015 5.20 0.01 1,229 cells in 0.2 s", False),
        ("2015 -4.50 0.01 1,229 cells in 0.2 s", False),
        ("2015 4.50 0.30 1,229 cells in 0.2 s", False),
        ("2016 4.50 0.01 1,229 cells in 0.2 s", False),
        ("2015 4.50 0.01 1,229 tows in 0.2 s", False),
        ("2015 NaN 0.01 1,229 cells in 0.2 s", False),
        ("", False),
    ],
)
def test_shown_output_may_differ_only_by_noise(printed, agrees):
    assert manual.agrees("2015 4.50 0.01 1,229 cells in 0.2 s", printed) is agrees


def test_the_example_model_file_runs(tmp_path):
    cpg.datasets.longline(hauls=600).to_csv(tmp_path / "hauls.csv", index=False)
    (tmp_path / "cod.toml").write_text(*blocks(ROOT / "docs" / "command.md", "toml"))
    assert main(["run", str(tmp_path / "cod.toml"), "--out", str(tmp_path), "--no-report"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text("utf-8")):
        assert (page.parent / file).exists(), file
        if anchor:
            headings = re.findall("^#+ (.*)", (page.parent / file).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_every_page_is_listed_in_a_part_of_the_manual():
    parts = {"tutorials.md", "how-to.md", "theory.md", "api.md"}
    lists = "".join((ROOT / "docs" / part).read_text("utf-8") for part in parts)
    listed = {Path(link).name for link in re.findall(r"^- \[.*?\]\((.*?)\)", lists, re.M)}
    pages = {path.name for path in [*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]}
    assert pages - parts - listed == {"index.md"}


def test_the_reference_describes_what_is_promised_and_nothing_else():
    pytest.importorskip("sphinx")
    from docs.extensions.reference import reference_pages

    text = "\n".join(reference_pages().values())
    described = re.findall(r"^\.\. py:\w+:: ([\w.]+)", text, re.M)
    assert sorted(name.removeprefix("cpgbayes.") for name in described) == sorted(public_objects())
    flags = set(re.findall(r"^``(--[\w-]+)", text, re.M))
    assert flags == {flag for command in ("fit", "run", "demo") for flag in flags_of(command)}


def test_the_page_of_findings_lists_every_code():
    page = (ROOT / "docs" / "findings.md").read_text("utf-8")
    listed = re.findall(r"^\| `([\w-]+)` \| ([\w ]+) \| (.*) \|$", page, re.M)
    assert {code: (topic, summary) for code, topic, summary in listed} == CODES
