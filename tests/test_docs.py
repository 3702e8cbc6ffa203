"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re
from pathlib import Path

import pytest

import cpgbayes as cpg
from cpgbayes.cli import main
from cpgbayes.finding_codes import CODES
from tests.released_interface import public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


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
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text("utf-8")


def test_the_api_page_names_everything_public():
    named = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    promised = [name for name in public_objects() if not re.match(r"stats\.\w+\.|.*\.dist$", name)]
    assert {name.rpartition(".")[2] for name in promised} - named == set()


def test_the_page_of_findings_lists_every_code():
    page = (ROOT / "docs" / "findings.md").read_text("utf-8")
    listed = re.findall(r"^\| `([\w-]+)` \| ([\w ]+) \| (.*) \|$", page, re.M)
    assert {code: (topic, summary) for code, topic, summary in listed} == CODES
