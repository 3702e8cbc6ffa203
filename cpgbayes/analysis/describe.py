"""Models and tables as text."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.description.added import AddedTerm
from cpgbayes.description.kinds import OneKind, by_kind
from cpgbayes.errors import listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.priors import Prior
from cpgbayes.terms import whole_terms


class DescribedFrame(pd.DataFrame):
    """A DataFrame that prints ``attrs["description"]`` under itself."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('description', '')}".rstrip()

    def _repr_html_(self) -> str | None:
        from html import escape

        table = super()._repr_html_()
        return table and f"{table}<p>{escape(self.attrs.get('description', ''))}</p>"


def described(frame: pd.DataFrame, description: str, **attrs: object) -> pd.DataFrame:
    """Attach a sentence that says what the numbers are."""
    result = DescribedFrame(frame)
    result.attrs.update(description=description, **attrs)
    return result


def plain_labels(labels: pd.Index) -> list[str | int | float]:
    """Return labels for ``attrs``, which Parquet saves as JSON: a pair becomes ``north:2003``."""
    return [
        label
        if isinstance(label, str | int | float)
        else ":".join(map(level_label, label if isinstance(label, tuple) else [label]))
        for label in labels.tolist()
    ]


def name_labels(labels: pd.Index) -> str:
    """Name some values of an index, as in ``year 2003, 2005``."""
    values = listing(map(level_label, plain_labels(labels)), most=12)
    return f"{':'.join(map(str, labels.names))} {values}"


def prior_table(structure: Structure) -> dict[str, Prior]:
    """Return the prior of each free parameter."""
    return {item.name: item.prior for item in structure.parameters if item.fixed is None}


def model_facts(structure: Structure, arguments: Mapping[str, object]) -> dict[str, str]:
    """Return what a reader needs to know of a model, apart from its priors, by heading."""
    family = structure.family
    link = family.own_link or arguments.get("link")
    link = f"power {link:g}" if isinstance(link, int | float) else link or "log"
    facts = {"Family": f"{family.name}, {link} link"}
    if family.kind_column is not None:
        cloglog = " (cloglog for a binomial)" if not np.isnan(structure.trials).all() else ""
        facts["Family"] = f"by {family.kind_column}: {family.name}; log link{cloglog}"
    if family.trials_column is not None:
        facts["Trials"] = family.trials_column
    for slot, predictor in zip(structure.family.slots, structure.predictors, strict=True):
        if predictor.design is not None:
            facts[f"Formula for {slot.name}"] = predictor.design.formula.text
    if structure.added is not None:
        facts["Added in PyMC"] = _added_term(structure, structure.added)
    facts["Data"] = "; ".join(map(_rows_and_zeros, by_kind(structure)))
    if structure.frequency is not None:
        facts["Data"] += f"; they stand for {structure.frequency.sum():,.10g} records"
    companion = structure.family.companion
    if companion is not None:
        facts["Fitted with it"] = (
            f"{companion}, known in {structure.table[companion].count():,} rows"
        )
    if structure.precision is not None:
        facts["Precision weights"] = structure.precision
    if structure.terms:
        wholes = whole_terms(structure.terms)
        names = [x[0].name if len(x) == 1 else x[0].prefix + x[0].whole_label for x in wholes]
        sizes = (f"{name} ({x[0].size_in_words})" for name, x in zip(names, wholes, strict=True))
        facts["Random terms"] = ", ".join(sizes)
    fields = (term.as_spatial() for term in structure.terms)
    barriers = [field.space.mesh.barrier for field in fields if field is not None]
    if barriers and barriers[0] is not None:  # a model's fields share one mesh
        facts["Barrier"] = f"the range on land is {barriers[0].range_fraction:g} of that at sea"
    aliased = [
        predictor.prefix + name
        for predictor in structure.predictors
        for name in (predictor.design.aliased if predictor.design else ())
    ]
    if aliased:
        facts["Aliased and dropped"] = listing(aliased, most=20)
    held = [item for item in structure.parameters if item.fixed is not None]
    if held:
        facts["Fixed"] = ", ".join(f"{item.name} = {item.fixed:g}" for item in held)
    return facts


def _rows_and_zeros(structure: Structure) -> str:
    zeros = structure.weights @ (structure.y == 0) / structure.weights.sum()
    of_kind = f" of {structure.kind.label}" if isinstance(structure, OneKind) else ""
    return f"{len(structure.y):,} rows{of_kind}, {zeros:.1%} zeros"


def _added_term(structure: Structure, added: AddedTerm) -> str:
    slots = " and ".join(structure.family.slots[slot].name for slot in added.slots)
    words = f"a term in {slots}"
    if added.variables:
        words += f", with {listing([variable.name for variable in added.variables])}"
    if added.columns:
        words += f"; it reads {listing(added.columns)}"
    return words


def prior_lines(structure: Structure) -> list[tuple[str, str]]:
    """Return names and priors, with a term on one line where its coefficients share a prior."""
    lines = []
    free = (item for item in structure.parameters if item.fixed is None)
    for term, members in groupby(free, lambda item: item.term or item.name):
        priors = {item.name: item.prior_text() for item in members}
        if len(priors) > 1 and len(shared := set(priors.values())) == 1:
            lines.append((f"{term} (each of {len(priors)})", shared.pop()))
        else:
            lines += priors.items()
    return lines


def describe_model(structure: Structure, arguments: Mapping[str, object]) -> str:
    """Return the text of a printed model."""
    lines = [f"{heading}: {text}" for heading, text in model_facts(structure, arguments).items()]
    lines += [
        *structure.effect_laws(),
        "Priors:",
        *(f"  {name} ~ {prior}" for name, prior in prior_lines(structure)),
    ]
    if any(item.prior.centered and item.fixed is None for item in structure.parameters):
        lines.append("A centered prior applies at the average covariates and response.")
    return "\n".join(lines)
