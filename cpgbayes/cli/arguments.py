"""The command's options. Each is stored as ``section.key``, its name in a model file."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cpgbayes.errors import suggestion
from cpgbayes.versions import __version__

_ABOUT = "Models for data that are positive except for exact zeros, and for counts without zeros."
_EXAMPLE = """example:
  cpgbayes fit hauls.csv "catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)" --index year
"""


type _Group = argparse.ArgumentParser | argparse._ArgumentGroup


class _Parser(argparse.ArgumentParser):
    """A parser that reports only the flags that were given, so that a model file keeps the rest."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(
            allow_abbrev=False,  # one that works today could clash with tomorrow's option
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **settings,
        )


def parse_arguments(argv: Sequence[str] | None) -> dict[str, Any]:
    """Return the options that were given, or exit with a usage message."""
    parser, commands = build_parsers()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        _refuse(commands[arguments.command], unknown[0])
    return vars(arguments)


def build_parsers() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """Return the whole command's parser, and that of each subcommand by its name."""
    parser = _Parser(prog="cpgbayes", description=_ABOUT, epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=f"cpgbayes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a formula to a table", epilog=_EXAMPLE)
    formats = "a CSV, TSV, Excel, Parquet, .rds or .rda file"
    fit.add_argument("data.file", metavar="DATA", help=formats)
    formula = "as in R; for rlol and rdlol, a column"
    fit.add_argument("model.formula", metavar="FORMULA", help=formula)
    run = commands.add_parser("run", help="run a model file")
    run.add_argument("file", metavar="MODEL.toml")
    _option(run, "data.file", "use this table in place of the model file's", "FILE", "--data")
    demo = commands.add_parser("demo", help="standardise a simulated fishery")

    for command in (fit, run, demo):
        _add_fitting(command)
        _add_index(command)
    _add_model(fit)
    for command in (fit, run):
        _add_choices(command)
        _add_composition(command)
        _add_space(command)
        _add_reading(command)
    return parser, commands.choices


def _refuse(command: argparse.ArgumentParser, argument: str) -> None:
    flags = [word for word in command.format_help().split() if word.startswith("--")]
    word = argument.partition("=")[0]
    hint = suggestion(word, flags) if word.startswith("--") else "Put the formula in quotes."
    command.exit(2, f"Error: Unknown argument {word!r}. {hint}\n")


def _option(
    group: _Group,
    key: str,
    text: str,
    metavar: str,
    flag: str | None = None,
    *,
    type: Callable[[str], object] = str,
    action: str = "store",
    choices: Sequence[str] | None = None,
) -> None:
    """Add a flag that takes a value. It is named after its key, unless `flag` says otherwise."""
    flag = flag or _flag_for(key)
    group.add_argument(
        flag, dest=key, help=text, metavar=metavar, type=type, action=action, choices=choices
    )


def _switch(group: _Group, key: str, text: str, flag: str | None = None) -> None:
    """Add a flag that takes no value."""
    group.add_argument(flag or _flag_for(key), dest=key, help=text, action="store_true")


def _flag_for(key: str) -> str:
    return "--" + key.rpartition(".")[2].replace("_", "-")


def _add_fitting(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("fitting and output")
    _option(group, "out", "the folder for the results", "DIR")
    methods = "any of mle, map, ep, nuts, pql and mcem, joined by commas (default: mle,nuts)"
    _option(group, "fit.method", methods, "NAMES", action="append")
    _option(group, "fit.seed", "makes the run repeatable", "N", type=int)
    _switch(group, "fit.reml", "use REML in the mle fit")
    _option(
        group,
        "fit.draws",
        "draws in each chain (default: 500 or 1000, and more if needed), or in all for ep (4000)",
        "N",
        type=int,
    )
    _option(group, "fit.tune", "tuning steps in each chain", "N", type=int)
    _option(group, "fit.chains", "number of chains (default: 4)", "N", type=int)
    _option(group, "fit.cores", "chains, peels, folds or EP's points at once", "N", type=int)
    _option(group, "fit.target_accept", "nearer 1 for smaller steps", "X", type=float)
    peels = "refit without each of the last N years, and give Mohn's rho"
    _option(group, "checks.retrospective", peels, "N", type=int)
    _option(group, "title", "the report's title", "TEXT")
    _switch(group, "no_report", "write the tables and fits only")
    _switch(group, "strict", "end with status 1 if a fit fails or anything is doubtful")


def _add_index(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("index")
    _option(group, "index.by", "the column to index by, usually the year", "COLUMN", "--index")
    bases = "mean, geometric, a base year, or a period to average, as in 2003:2007 or 2003,2005"
    _option(group, "index.relative", bases, "BASE")
    _option(group, "index.average", "subject (the default) or population", "KIND")
    _option(group, "index.at", "hold a column at a value", "NAME=VALUE", action="append")
    stratum = "give a series for each level (the grid's too), or sum over them with --areas"
    _option(group, "index.stratum", stratum, "COLUMN", "--by-stratum")
    _option(group, "index.areas", "a table of two columns: stratum and area", "FILE")
    _option(group, "index.grid", "a table of cells to sum over", "FILE")
    areas = "the grid's column of areas, or one area for every cell"
    _option(group, "index.weights", areas, "COLUMN", "--grid-weights")
    design = "the strata in both the table and the grid, for a design-based index"
    _option(group, "index.design", design, "COLUMN")
    _option(group, "index.levels", "the years to give, as in 2003:2026 or 2003,2005", "VALUES")
    parts = "add up the levels of this column, for each of which every tow has a row"
    _option(group, "index.sum_over", parts, "COLUMN")
    kinds = ("true", "false", "epsilon")
    correction = "true (the default), false, or epsilon as in sdmTMB"
    _option(group, "index.bias_correct", correction, "KIND", type=str.lower, choices=kinds)
    _option(group, "index.fleet", "write Stock Synthesis rows for this fleet", "N", type=int)
    _option(group, "index.month", "the month in those rows (default: 7)", "X", type=float)
    draws = "write the index's draws to index_draws.csv, for an assessment model"
    _switch(group, "index.draws", draws, "--index-draws")


def _add_composition(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("composition (with --fleet, as Stock Synthesis rows too)")
    category = "the column of ages or lengths, or as in sex,age; the index is then their sum"
    _option(group, "composition.category", category, "COLUMN", "--composition")
    kind = "age or length, if the column's name does not say"
    _option(group, "composition.kind", kind, "KIND", "--composition-kind")
    bins = "the lower edges of the assessment's bins, as in 1:12 or 10,15,20"
    _option(group, "composition.bins", bins, "VALUES")
    _option(group, "composition.sexes", "how many sexes the assessment has", "N", type=int)
    _option(group, "composition.sex", "0 for both (the default), 1 females, 2 males", "N", type=int)
    partition = "0 for the whole catch (the default), 1 discarded, 2 retained"
    _option(group, "composition.partition", partition, "N", type=int)
    matrix = "the number of the ageing-error matrix (default: 1)"
    _option(group, "composition.ageing_error", matrix, "N", type=int)


def _add_model(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("model")
    _option(group, "model.kind", "glmm (the default), pgm, delta, rlol or rdlol", "KIND", "--model")
    links = "log (the default), sqrt, identity, excess, or a power; for binomial, logit or cloglog"
    _option(group, "model.link", links, "NAME")
    _option(group, "model.trials", "for binomial, the column of numbers of trials", "COLUMN")
    _option(group, "model.dispersion", "a formula for the dispersion", "FORMULA")
    _option(group, "model.zero_inflation", "for counts, a formula for extra zeros", "FORMULA")
    _option(group, "model.count", "for pgm, the column of numbers caught", "COLUMN")
    _option(group, "model.summand", "for pgm, a formula for the size of a summand", "FORMULA")
    _option(group, "model.presence", "for delta, a formula for the chance of a catch", "FORMULA")
    _option(group, "model.stratum", "for rlol and rdlol, the column of strata", "COLUMN")
    _option(group, "model.effort", "for rlol and rdlol, the column of effort", "COLUMN")
    _option(group, "model.frequency", "how many records each row stands for", "COLUMN")
    _option(group, "model.precision", "what divides each row's dispersion", "COLUMN")
    _option(group, "model.fixed", "hold a parameter, as in p=1.3", "NAME=VALUE", action="append")
    prior = 'as in "1|vessel_sigma=HalfNormal(0.5)"'
    _option(group, "model.priors", prior, "NAME=PRIOR", "--prior", action="append")


def _add_choices(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("families and species (join several by commas to compare)")
    families = (
        "tweedie (the default), pgm, gamma, gengamma, lognormal, gaussian or binomial; "
        "lognormal, gamma or gengamma after delta_ or delta_poisson_link_; poisson or "
        "negbinomial, alone or after hurdle_, zero_inflated_ or truncated_. With --model delta, "
        "also the positive part's own name. With --family-by, one for each kind of record, as in "
        "weight=tweedie,count=poisson,encounter=binomial"
    )
    _option(group, "model.family", families, "NAMES")
    _option(group, "model.family_by", "the column that says each row's kind of record", "COLUMN")
    _option(group, "model.responses", "columns to put in turn left of the ~", "COLUMNS")
    folds = "rank families by K-fold cross-validation, or 0 for none (default: LOO, or else 5)"
    _option(group, "checks.folds", folds, "K", type=int)


def _add_space(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("positions and the mesh, for field(X, Y)")
    _option(group, "data.lon", "the longitudes, from which to make X and Y in km", "COLUMN")
    _option(group, "data.lat", "the latitudes; a grid with both is projected alike", "COLUMN")
    _option(group, "data.crs", "X and Y's projection (default: the mesh's, or a UTM zone)", "CRS")
    _option(group, "mesh.file", "a mesh as JSON or .rds (default: one is built)", "FILE", "--mesh")
    _option(group, "mesh.cutoff", "build one with vertices this far apart", "KM", type=float)
    _option(group, "mesh.vertices", "build one with about this many vertices", "N", type=int)
    _option(group, "mesh.land", "GeoJSON of land that the fields do not cross", "FILE")
    refits = "refit with half and twice the vertices, and show how far the index moves"
    _switch(group, "checks.mesh_sensitivity", refits)


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the table (most files need none of these)")
    _option(group, "data.rows", 'keep the rows where this holds, as in "count > 0"', "TEST")
    _option(group, "data.sheet", "a workbook's sheet, or a data frame in an .rda file", "NAME")
    _option(group, "data.encoding", "such as cp1251", "NAME")
    _option(group, "data.delimiter", "the character between cells", "MARK")
    _option(group, "data.decimal", "the decimal mark", "MARK")
    _option(group, "data.header", "the line with the column names", "LINE", type=int)
    _option(group, "data.skip", "leave out a line", "LINE", type=int, action="append")
    _option(
        group, "data.missing", "a cell that means missing, such as -999", "TEXT", action="append"
    )
    _option(group, "data.text", "keep a column exactly as written", "COLUMN", action="append")
