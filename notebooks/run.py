"""Run the notebooks, two at a time, and with ``--save`` keep their outputs in place.

Real tables are not part of the project. A notebook reads each as ``DATA / "name"``, and is skipped
if one of them is absent.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image

FOLDER = Path(__file__).resolve().parent
# It takes about as long as all the rest, so it starts first.
SLOWEST = "5-mle-against-posterior.ipynb"
# Python puts the file and line before a warning, and repeats the line's code under it.
WARNING = re.compile(r"^\S.*?\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
NOTICE_OF_COMPILING = re.compile(r"^cpgbayes is compiling .*\n", re.MULTILINE)


def data_folder() -> Path:
    """Return the folder named by CPGBAYES_DATA, or else the first usual one that exists."""
    if named := os.environ.get("CPGBAYES_DATA"):
        return Path(named).resolve()
    beside_notebooks = FOLDER / "data"
    beside_checkout = FOLDER.parents[1] / "shared" / "data"
    if beside_checkout.is_dir() and not beside_notebooks.is_dir():
        return beside_checkout
    return beside_notebooks


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def tables_of(notebook: NotebookNode) -> list[str]:
    """Return the names of the data files that a notebook reads."""
    code = "\n".join(cell.source for cell in code_cells(notebook))
    return sorted(set(re.findall(r'DATA / "([^"]+)"', code)))


def settled_text(text: str) -> str:
    """Return printed text without what belongs to one run: progress, compiling and file names."""
    lines = text.replace("\r\n", "\n").split("\n")
    last_written = [line.rpartition("\r")[2] for line in lines]
    text = NOTICE_OF_COMPILING.sub("", "\n".join(last_written))
    return WARNING.sub(r"\1", text)


def smaller_png(encoded: str) -> str:
    """Return a figure, in base 64, with 256 colours. That takes about a third of the room."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    # Of Pillow's methods, this one changes the worst pixel least, and leaves white alone.
    reduced = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    file = io.BytesIO()
    reduced.save(file, format="png", optimize=True)
    return base64.b64encode(file.getvalue()).decode("ascii")


def tidied(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Return a cell's outputs as they are to be saved."""
    joined: list[NotebookNode] = []
    for output in outputs:
        is_stream = output.output_type == "stream"
        if is_stream and joined and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)

    for output in joined:
        if output.output_type == "stream":
            output.text = settled_text(output.text)
        elif "image/png" in output.get("data", {}):
            output.data["image/png"] = smaller_png(output.data["image/png"])
    return [output for output in joined if output.output_type != "stream" or output.text.strip()]


def run(path: Path, data: Path, save: bool) -> tuple[bool, str]:
    """Run one notebook. Return whether all is well, and what happened."""
    notebook = nbformat.read(path, as_version=4)
    absent = [name for name in tables_of(notebook) if not (data / name).is_file()]
    if absent:
        advice = "The notebook says where to get its data; CPGBAYES_DATA names their folder."
        return True, f"SKIPPED, since {data} lacks {', '.join(absent)}. {advice}"

    start = time.monotonic()
    environment = {**os.environ, "CPGBAYES_DATA": str(data)}
    # Otherwise the caller's choice would keep figures out of the notebook.
    environment.pop("MPLBACKEND", None)
    client = NotebookClient(notebook, timeout=None, record_timing=False)
    # The files that a notebook writes go to a scratch folder.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            client.execute(cwd=scratch, env=environment)
        except (CellExecutionError, DeadKernelError) as error:
            return False, f"FAILED\n{error}"

    # A cell whose result cannot be drawn, as a graph without Graphviz, does not stop the run.
    for cell in code_cells(notebook):
        for output in cell.outputs:
            if output.output_type == "error":
                return False, f"FAILED to show\n{cell.source}\n{output.ename}: {output.evalue}"

    if save:
        for cell in code_cells(notebook):
            cell.outputs = tidied(cell.outputs)
        nbformat.write(notebook, path)
    return True, f"{'saved' if save else 'ran'} in {time.monotonic() - start:.0f} s"


def main(arguments: list[str] | None = None) -> int:
    """Print a line for each notebook; return 1 if any failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="replace the saved outputs")
    options = parser.parse_args(arguments)
    paths = options.notebooks or sorted(FOLDER.glob("*.ipynb"))
    paths.sort(key=lambda path: path.name != SLOWEST)

    failures = 0
    with ProcessPoolExecutor(2) as pool:
        jobs = {pool.submit(run, path, data_folder(), options.save): path for path in paths}
        for job in as_completed(jobs):
            is_well, outcome = job.result()
            print(f"{jobs[job].name}: {outcome}", flush=True)
            failures += not is_well
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
