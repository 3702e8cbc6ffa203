"""The notebooks' saved outputs are fit to publish, and their runner skips, fails and saves."""

import re

import nbformat
import pytest
from nbformat import v4

from notebooks.run import FOLDER, code_cells, run, tables_of, tidied

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
LARGEST_BYTES = 600_000
UNWANTED = {
    "a machine's path": r"(?<![\w.])/(home|tmp|work|Users|root|usr|var|opt)/|\b[A-Z]:\\|\.py:\d+",
    "an error": r"Traceback|\b\w+Error\b",
    "a notice of compiling": r"(?i)compiling",
    "progress": r"\r|\x1b|: \d+%, \d+ s|: step \d+, \d+ s|widget",
    "another library's warning": r"\b(?!Fit)[A-Z]\w+Warning\b",
}
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def text_of(output):
    shown = output.get("data", {})
    texts = [str(content) for kind, content in shown.items() if kind != "image/png"]
    return "\n".join([output.get("text", ""), *output.get("traceback", []), *shown, *texts])


@every_notebook
def test_saved_outputs_are_of_one_clean_run(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output.output_type != "error"
        for name, pattern in UNWANTED.items():
            assert not re.search(pattern, text_of(output)), f"{name} in {text_of(output)[:300]}"
    assert path.stat().st_size < LARGEST_BYTES


@every_notebook
def test_a_notebook_names_its_tables_and_its_links_lead_somewhere(path):
    notebook = nbformat.read(path, as_version=4)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for table in tables_of(notebook):
        assert table.rpartition("/")[2] in prose
    for file in re.findall(r"\]\(([\w./-]+)(?:#[\w-]*)?\)", prose):
        assert (FOLDER / file).exists(), file


def test_progress_and_the_place_of_a_warning_are_not_saved():
    printed = [
        "\rSampling: 40%, 2 s",
        "\r                  \r",
        "cpgbayes is compiling its numerical code. This happens once; later runs are quick.\n",
        "/tmp/kernel_1/2.py:3: FitWarning: Nothing was caught. [no-catch]\n  model.fit()\n",
    ]
    outputs = [v4.new_output("stream", name="stderr", text=text) for text in printed]
    assert [output.text for output in tidied(outputs)] == [
        "FitWarning: Nothing was caught. [no-catch]\n"
    ]
    assert tidied([v4.new_output("stream", name="stderr", text="".join(printed[:3]))]) == []


def test_the_runner_skips_without_a_table_and_otherwise_saves_or_fails(tmp_path):
    code = (
        "import os, pathlib\n"
        "DATA = pathlib.Path(os.environ['CPGBAYES_DATA'])\n"
        'print(1 / int((DATA / "tows.csv").read_text()))'
    )
    path = tmp_path / "example.ipynb"
    nbformat.write(v4.new_notebook(cells=[v4.new_code_cell(code)]), path)

    is_well, outcome = run(path, tmp_path, save=True)
    assert is_well
    assert re.match("SKIPPED.*tows.csv", outcome)

    (tmp_path / "tows.csv").write_text("4")
    assert run(path, tmp_path, save=True)[0]
    saved = path.read_text()
    assert nbformat.reads(saved, as_version=4).cells[0].outputs[0].text == "0.25\n"

    (tmp_path / "tows.csv").write_text("0")
    is_well, outcome = run(path, tmp_path, save=True)
    assert not is_well
    assert "ZeroDivisionError" in outcome
    assert path.read_text() == saved
