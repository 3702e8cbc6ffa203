"""Every public function says what it takes and returns, and has an example.

The examples are run beside the tests of their folders, in the files named ``test_*examples.py``.
"""

import inspect
import re

import pytest

from tests.released_interface import public_objects

FUNCTIONS = {
    name: value
    for name, value in public_objects().items()
    # A distribution's class documents its `dist`.
    if inspect.isroutine(value) and callable(value) and not name.endswith(".dist")
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_has_its_sections(name):
    function = FUNCTIONS[name]
    parts = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(function))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    signature = inspect.signature(function)

    lines = sections.get("Parameters", "").splitlines()
    headings = [line.partition(" : ")[0] for line in lines if line and line[0] != " "]
    listed = {argument.strip(" *") for heading in headings for argument in heading.split(",")}
    assert listed == set(signature.parameters) - {"self"}
    assert "Returns" in sections or signature.return_annotation is None
    assert ">>>" in sections.get("Examples", "")
