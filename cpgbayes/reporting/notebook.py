"""A model and a fit as a notebook shows them, from the same blocks as the report."""

from collections.abc import Mapping

import pandas as pd

from cpgbayes import markup
from cpgbayes.analysis.describe import model_facts, prior_lines
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.specification import Specification
from cpgbayes.description import Structure
from cpgbayes.findings import NOTHING_DOUBTFUL
from cpgbayes.reporting.blocks import Block, Facts, Paragraph, Table, remark, table
from cpgbayes.reporting.merging import gravest_first


def model_html(model: Specification) -> str:
    """Return the formulas, the data's size and the priors."""
    structure = model.structure
    blocks: list[Block] = [Facts(model_facts(structure, model.recipe.arguments))]
    blocks += map(Paragraph, structure.effect_laws())
    if len(structure.free):
        blocks.append(table_of_priors(structure))
    return markup.for_notebook(block.html() for block in blocks)


def fit_html(fit: Fitted, facts: Mapping[str, str]) -> str:
    """Return the `facts` of the model and the method, the findings, and then the estimates."""
    blocks: list[Block] = [Facts(facts)]
    # Before the table, which may be long enough to push a warning out of sight.
    findings = gravest_first(fit.check())
    blocks += map(remark, findings)
    if not findings:
        blocks.append(Paragraph(NOTHING_DOUBTFUL))
    summary = fit.summary()
    caption = f"{fit.label}, with 95% intervals. {summary.attrs.get('description', '')}"
    blocks.append(table(summary, caption.strip()))
    return markup.for_notebook(block.html() for block in blocks)


def table_of_priors(structure: Structure) -> Table:
    """Return the priors, with a term on one line where its coefficients share one."""
    lines = pd.DataFrame(prior_lines(structure), columns=["parameter", "prior"])
    caption = "Priors."
    if any(structure.parameters[index].prior.centered for index in structure.free):
        caption += " A centered prior applies at the average covariates and response."
    # As labels, both columns are set flush left.
    return table(lines.set_index(["parameter", "prior"]), caption)
