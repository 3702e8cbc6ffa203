"""Simulated tables with known true values, for examples, tests and studies.

Nothing here was observed. Each function returns the same table for the same arguments, with the
values that made it in ``frame.attrs["truth"]``, as plain numbers, lists and dictionaries.
Values by year are lists in the order of ``truth["years"]``; ``truth["index"]`` is the true
relative abundance, scaled to a geometric mean of one.

The order of the random draws fixes each table, so changing it changes every seeded result.
"""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy import special

from cpgbayes.errors import InputError

__all__ = [
    "aged_survey",
    "logbook",
    "longline",
    "schools",
    "strata",
    "survey",
    "survey_grid",
    "trawl",
]

_CELL_KM = 4
_SURVEY_CRS = "EPSG:32609"


def longline(
    *,
    seed: int = 1,
    hauls: int = 5000,
    vessels: int = 30,
    years: int = 12,
    strata: int = 8,
    turnover: float = 0.0,
) -> pd.DataFrame:
    """Return a simulated longline fishery, with the variances that Candy (2004) estimated.

    The true model is the Tweedie GLMM ``catch_kg ~ C(year) + stratum + depth_class +
    offset(log(hooks)) + (1|vessel) + (1|stratum:year)``. About one stratum-by-year cell in
    eight is left unfished.

    Parameters
    ----------
    seed : int
        Seed of the random effects and the catches.
    hauls, vessels, years, strata : int
        The size of the fishery.
    turnover : float
        From 0 to 1: the correlation between a vessel's effect and when it fishes. Above zero,
        better vessels replace worse ones, and the raw catch rate hides the stock's decline.

    Returns
    -------
    DataFrame
        A row per haul, with ``year``, ``vessel``, ``stratum``, ``depth_class``, ``hooks`` and
        ``catch_kg``. The true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=500)
    >>> list(hauls.columns)
    ['year', 'vessel', 'stratum', 'depth_class', 'hooks', 'catch_kg']
    >>> hauls.attrs["truth"]["p"]
    1.3
    """
    _check_sizes(hauls=hauls, vessels=vessels, years=years, strata=strata)
    if not 0 <= turnover <= 1:
        raise InputError(f"turnover must lie between 0 and 1, not {turnover!r}.")
    p = 1.3
    phi = 68.4
    vessel_variance = 0.06368
    cell_variance = 0.1119  # of the stratum-by-year effects
    depth_effects = {"0_500": -0.6, "500_1000": -0.1, "1000_1500": 0.0, "1500_plus": -0.15}
    rng = np.random.default_rng(seed)

    skill, chance = rng.standard_normal((2, vessels))
    lateness = turnover * skill + np.sqrt(1 - turnover**2) * chance
    era = lateness.argsort().argsort()  # each vessel's rank, from earliest to latest
    vessel_effects = np.sqrt(vessel_variance) * skill
    stratum_effects = rng.normal(0, 0.3, strata)
    cell_effects = rng.normal(0, np.sqrt(cell_variance), (years, strata))
    year_effects = _decline(years)

    # A vessel is busiest around its own era, but the eras overlap enough to link the years.
    time_from_era = np.linspace(0, 1, years)[:, None] - (era + 0.5) / vessels  # (years, vessels)
    activity = rng.gamma(4, size=vessels) * (np.exp(-0.5 * (time_from_era / 0.2) ** 2) + 1e-3)
    grounds = _fishing_grounds(rng, years, strata)
    year = rng.integers(years, size=hauls)
    vessel = _choose_by_row(rng, activity, year)
    stratum = _choose_by_row(rng, grounds, year)
    depth = rng.choice(4, size=hauls, p=[0.06, 0.3, 0.5, 0.14])
    hooks = 10 * np.rint(rng.lognormal(np.log(730), 0.4, hauls)).astype(np.int64)
    rate = np.exp(
        np.log(0.27)
        + year_effects[year]
        + stratum_effects[stratum]
        + np.array(list(depth_effects.values()))[depth]
        + vessel_effects[vessel]
        + cell_effects[year, stratum]
    )
    columns = {
        "year": 1991 + year,
        "vessel": _labels("V", vessels)[vessel],
        "stratum": _labels("S", strata)[stratum],
        "depth_class": np.array(list(depth_effects), dtype=object)[depth],
        "hooks": hooks,
        "catch_kg": _tweedie(rng, rate * hooks, phi, p),
    }
    return _table(
        columns,
        p=p,
        phi=phi,
        vessel_variance=vessel_variance,
        stratum_year_variance=cell_variance,
        depth_effects=depth_effects,
        stratum_effects=_by_label("S", stratum_effects),
        vessel_effects=_by_label("V", vessel_effects),
        **_true_index(1991, year_effects),
    )


def trawl(
    *, seed: int = 1, hauls: int = 3354, cruises: int = 37, years: int = 7, strata: int = 15
) -> pd.DataFrame:
    """Return a simulated trawl fishery, with the sizes and variances of Candy (2004).

    The true model is the Tweedie GLMM ``catch_kg ~ C(year) + stratum + offset(log(area_ha)) +
    (1|cruise) + (1|stratum:year)``. A cruise is one of three vessels' trips within one year;
    the vessels themselves do not differ.

    Parameters
    ----------
    seed : int
        Seed of the random effects and the catches.
    hauls, cruises, years, strata : int
        The size of the fishery. Each year needs a cruise.

    Returns
    -------
    DataFrame
        A row per haul, with ``year``, ``vessel``, ``cruise``, ``stratum``, ``area_ha`` and
        ``catch_kg``. The true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.trawl(hauls=500, years=3)
    >>> hauls.attrs["truth"]["years"]
    [1997, 1998, 1999]
    """
    _check_sizes(hauls=hauls, cruises=cruises, years=years, strata=strata)
    if cruises < years:
        raise InputError(f"Each of the {years} years needs a cruise, but cruises is {cruises}.")
    p = 1.6
    phi = 30.32
    cruise_variance = 0.2599
    cell_variance = 0.1119  # of the stratum-by-year effects
    rng = np.random.default_rng(seed)
    cruise_effects = rng.normal(0, np.sqrt(cruise_variance), cruises)
    stratum_effects = rng.normal(0, 0.5, strata)
    cell_effects = rng.normal(0, np.sqrt(cell_variance), (years, strata))
    year_effects = _decline(years)
    grounds = _fishing_grounds(rng, years, strata)

    duration = rng.gamma(6, size=cruises)
    cruise = rng.choice(cruises, size=hauls, p=duration / duration.sum())
    year = cruise * years // cruises
    stratum = _choose_by_row(rng, grounds, year)
    area = np.round(rng.lognormal(np.log(15), 0.5, hauls), 2)
    rate = np.exp(
        np.log(400)
        + year_effects[year]
        + stratum_effects[stratum]
        + cruise_effects[cruise]
        + cell_effects[year, stratum]
    )
    columns = {
        "year": 1997 + year,
        "vessel": _labels("V", 3)[cruise % 3],
        "cruise": _labels("C", cruises)[cruise],
        "stratum": _labels("S", strata)[stratum],
        "area_ha": area,
        "catch_kg": _tweedie(rng, rate * area, phi, p),
    }
    return _table(
        columns,
        p=p,
        phi=phi,
        cruise_variance=cruise_variance,
        stratum_year_variance=cell_variance,
        stratum_effects=_by_label("S", stratum_effects),
        cruise_effects=_by_label("C", cruise_effects),
        **_true_index(1997, year_effects),
    )


def schools(*, seed: int = 1, tows: int = 300) -> pd.DataFrame:
    """Return a simulated trawl survey from a Poisson-Gamma model (Foster & Bravington 2013).

    `count` is the number of summands and `weight_kg` their total. Their number peaks at middle
    depths, while their size grows with depth (in metres), which no Tweedie model can describe.
    `coast` is the distance along the shore in kilometres.

    The true model is ``weight_kg ~ poly(depth, 2) + coast + offset(log(area_ha))`` with
    ``summand="~ depth"``. The true coefficients are those of plain powers of depth.

    Parameters
    ----------
    seed : int
        Seed of the covariates and the catches.
    tows : int
        The number of rows.

    Returns
    -------
    DataFrame
        A row per tow, with ``depth``, ``coast``, ``area_ha``, ``weight_kg`` and ``count``. The
        true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.schools(tows=100)
    >>> tows.attrs["truth"]["summand"]
    {'Intercept': -0.7, 'depth': 0.006}
    """
    _check_sizes(tows=tows)
    # The coefficients of the log number of summands per hectare, and of their log mean weight.
    number = {"Intercept": -1.6, "depth": 0.018, "depth^2": -6e-5, "coast": 0.002}
    summand = {"Intercept": -0.7, "depth": 0.006}
    alpha = 2.0  # the shape of a summand's gamma distribution
    rng = np.random.default_rng(seed)
    depth = np.rint(rng.uniform(20, 350, tows))
    coast = np.rint(rng.uniform(0, 300, tows))
    area = np.round(rng.lognormal(np.log(4.5), 0.25, tows), 2)
    design = np.column_stack([np.ones(tows), depth, depth**2, coast])
    count = rng.poisson(area * np.exp(design @ list(number.values())))
    summand_mean = np.exp(design[:, :2] @ list(summand.values()))
    weight = _round_weights(rng.gamma(alpha * count, summand_mean / alpha))
    columns = {"depth": depth, "coast": coast, "area_ha": area, "weight_kg": weight, "count": count}
    return _table(columns, number=number, summand=summand, alpha=alpha)


def logbook(*, seed: int = 1, sets: int = 6000, vessels: int = 40, years: int = 15) -> pd.DataFrame:
    """Return simulated logbooks of bycatch, whose zeros mislead (Kehler & Myers).

    The true catches follow the negative binomial model ``count ~ year + temperature +
    offset(log(hooks)) + (1|vessel)``, with slope ``truth["trend"]`` and size ``truth["alpha"]``.
    The share of sets whose catch is written down falls from 90% to 30%, whatever the catch, and
    the others appear as zeros. So the positive rows hold the true trend, and a fit that believes
    the zeros overstates the decline.

    Parameters
    ----------
    seed : int
        Seed of the vessels' effects, the catches and which are reported.
    sets, vessels, years : int
        The size of the fishery.

    Returns
    -------
    DataFrame
        A row per set, with ``year``, ``vessel``, ``hooks``, ``temperature`` and ``count``. The
        true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> sets = cpg.datasets.logbook(sets=500)
    >>> positive = sets[sets["count"] > 0]
    >>> sets.attrs["truth"]["trend"]
    -0.08
    """
    _check_sizes(sets=sets, vessels=vessels, years=years)
    trend = -0.08
    temperature_slope = 0.1
    alpha = 1.2
    vessel_variance = 0.09
    reporting = np.linspace(0.9, 0.3, years)
    rng = np.random.default_rng(seed)
    vessel_effects = rng.normal(0, np.sqrt(vessel_variance), vessels)
    year = rng.integers(years, size=sets)
    vessel = rng.integers(vessels, size=sets)
    hooks = 10 * np.rint(rng.lognormal(np.log(60), 0.3, sets)).astype(np.int64)
    temperature = np.round(rng.normal(24, 2.5, sets), 1)
    rate = 0.005 * np.exp(
        trend * year + temperature_slope * (temperature - 24) + vessel_effects[vessel]
    )
    # A Poisson count whose mean is scaled by a gamma variable is negative binomial.
    caught = rng.poisson(rate * hooks * rng.gamma(alpha, 1 / alpha, sets))
    is_reported = rng.random(sets) < reporting[year]
    columns = {
        "year": 1986 + year,
        "vessel": _labels("V", vessels)[vessel],
        "hooks": hooks,
        "temperature": temperature,
        "count": caught * is_reported,
    }
    return _table(
        columns,
        trend=trend,
        temperature=temperature_slope,
        alpha=alpha,
        vessel_variance=vessel_variance,
        reporting_rate=reporting.tolist(),
        **_true_index(1986, trend * np.arange(years)),
    )


def strata(
    discrete: bool = False, *, seed: int = 1, strata: int = 36, tows: int = 14
) -> pd.DataFrame:
    """Return a simulated stratified survey from the law of leaks (Etienne et al.).

    `effort` is a tow's swept area in standard tows, and `area` is its stratum's area in the same
    unit. Some strata hold so few clumps that every tow in them is empty.

    Parameters
    ----------
    discrete : bool
        Give a column `count`, from RDLOL, in place of `weight_kg`, from RLOL.
    seed : int
        Seed of the strata's effects and the catches.
    strata, tows : int
        The number of strata, and the average number of tows in one.

    Returns
    -------
    DataFrame
        A row per tow, with ``stratum``, ``area``, ``effort``, and ``weight_kg`` or ``count``. The
        true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.strata(discrete=True, strata=10)
    >>> list(tows.columns)
    ['stratum', 'area', 'effort', 'count']
    """
    _check_sizes(strata=strata, tows=tows)
    # Among strata, the density of clumps is Gamma(a, b). One over a clump's mean size is
    # Gamma(c, d) for weights, and Beta(c, d) for counts.
    a = 0.8
    b = 0.6
    c = 5.0
    d = 12.0 if discrete else 8.0
    rng = np.random.default_rng(seed)
    density = rng.gamma(a, 1 / b, strata)
    size = 1 / (rng.beta(c, d, strata) if discrete else rng.gamma(c, 1 / d, strata))
    area = 100 * np.rint(rng.lognormal(np.log(200), 0.4, strata))
    tows_by_stratum = np.ceil(tows * area / area.mean() - 0.5).astype(int)  # in proportion to area
    stratum = np.repeat(np.arange(strata), tows_by_stratum)
    effort = np.round(rng.lognormal(0, 0.15, len(stratum)), 2)
    clumps = rng.poisson(density[stratum] * effort)
    columns = {"stratum": _labels("S", strata)[stratum], "area": area[stratum], "effort": effort}
    if discrete:
        # Each clump has one animal, and a geometric number more; those sum to a negative binomial.
        columns["count"] = clumps + rng.poisson(rng.gamma(clumps, size[stratum] - 1))
    else:
        columns["weight_kg"] = _round_weights(rng.gamma(clumps, size[stratum]))
    return _table(
        columns,
        a=a,
        b=b,
        c=c,
        d=d,
        clump_density=_by_label("S", density),
        clump_size=_by_label("S", size),
        biomass=_by_label("S", density * size),
        total=float((area * density * size)[np.unique(stratum)].sum()),
    )


def survey(
    *,
    seed: int = 1,
    tows: int = 1200,
    years: int = 6,
    field_range: float = 60.0,
    rho: float = 0.0,
) -> pd.DataFrame:
    """Return a simulated trawl survey of a patchy stock, whose grid is `survey_grid`.

    The true model is the Tweedie GLMM ``catch_kg ~ C(year) + poly(log(depth), 2) +
    offset(log(swept_km2)) + field(X, Y) + field(X, Y, time=year)``. The fields are exact Matérn
    processes of smoothness 1, drawn without a mesh. Each tow is at the centre of a random cell.

    By year, the truth holds the biomass over the grid in kg (``total``, and ``total_by_region``),
    its ``centre_of_gravity`` and its effective ``area_occupied``.

    Parameters
    ----------
    seed : int
        Seed of the fields, the positions and the catches.
    tows, years : int
        The number of tows in all, and of years between which they are evenly shared.
    field_range : float
        The distance in km at which the fields' correlation falls to 0.14.
    rho : float
        The correlation between one year's field and the next, as with ``process='ar1'``.

    Returns
    -------
    DataFrame
        A row per tow, with ``year``, the columns of its cell in `survey_grid` other than ``km2``,
        ``swept_km2`` and ``catch_kg``. The true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=200, years=2)
    >>> tows["year"].value_counts().sort_index().to_dict()
    {2015: 100, 2016: 100}
    >>> true_biomass_kg = tows.attrs["truth"]["total"]
    """
    _check_sizes(tows=tows, years=years)
    _check_survey(tows, years, field_range)
    if not -1 <= rho <= 1:
        raise InputError(f"rho must lie between -1 and 1, not {rho!r}.")
    p = 1.5
    phi = 6.0
    sigma = 0.9
    yearly_sigma = 0.5
    rng = np.random.default_rng(seed)
    cells = survey_grid()
    points = cells[["X", "Y"]].to_numpy()
    area = cells["km2"].to_numpy()

    # One field is the same in all years. The others follow a stationary AR(1) process.
    spatial, *yearly = _matern(rng, points, field_range, 1 + years)
    for time in range(1, years):
        yearly[time] = rho * yearly[time - 1] + np.sqrt(1 - rho**2) * yearly[time]
    depth_effect = np.log(300) - 1.5 * np.log(cells["depth"].to_numpy() / 150) ** 2
    habitat = depth_effect + sigma * spatial
    # In kg per km², with shape (years, cells).
    density = np.exp(_decline(years)[:, None] + habitat + yearly_sigma * np.array(yearly))
    total = density @ area
    centre_x, centre_y = ((density * area) @ points).T / total

    year = np.arange(tows) * years // tows
    cell = rng.integers(len(cells), size=tows)
    swept = np.round(rng.lognormal(np.log(0.05), 0.15, tows), 4)
    columns = {
        "year": 2015 + year,
        **{name: cells[name].to_numpy()[cell] for name in cells.columns.drop("km2")},
        "swept_km2": swept,
        "catch_kg": _tweedie(rng, density[year, cell] * swept, phi, p),
    }
    table = _table(
        columns,
        p=p,
        phi=phi,
        field_range=float(field_range),
        field_sigma=sigma,
        yearly_sigma=yearly_sigma,
        rho=float(rho),
        total=total.tolist(),
        total_by_region={
            name: (density @ (area * (cells["region"] == name))).tolist()
            for name in cells["region"].unique()
        },
        centre_of_gravity={"X": centre_x.tolist(), "Y": centre_y.tolist()},
        area_occupied=(total**2 / (density**2 @ area)).tolist(),
        **_true_index(2015, np.log(total)),
    )
    table.attrs["crs"] = _SURVEY_CRS
    return table


def aged_survey(
    *, seed: int = 1, tows: int = 600, years: int = 4, ages: int = 6, field_range: float = 80.0
) -> pd.DataFrame:
    """Return a simulated survey with a row for each tow and age, whose grid is `survey_grid`.

    The true model is the negative binomial GLMM ``count ~ 0 + C(year):C(age) +
    offset(log(swept_km2)) + field(X, Y, group=age) + field(X, Y, time=year, group=age)``. Cohorts
    differ in strength and die off with age, and the oldest age is a plus group. The fields are
    exact Matérn processes of smoothness 1, drawn without a mesh.

    The truth holds the number of fish over the grid (``total``) and each age's ``share`` of its
    year, as a list for each year with a value for each of ``ages``.

    Parameters
    ----------
    seed : int
        Seed of the cohorts, the fields, the positions and the catches.
    tows, years : int
        The number of tows in all, and of years between which they are evenly shared.
    ages : int
        The number of ages, from 1 up.
    field_range : float
        The distance in km at which the fields' correlation falls to 0.14.

    Returns
    -------
    DataFrame
        With ``tow``, ``year``, the columns of the tow's cell other than ``km2``, ``swept_km2``,
        ``age`` and ``count``. The true values are in ``attrs["truth"]``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> aged = cpg.datasets.aged_survey(tows=100, years=2, ages=3)
    >>> aged[["tow", "age"]].head(4).to_numpy().tolist()
    [[1, 1], [1, 2], [1, 3], [2, 1]]
    >>> true_shares_in_2015 = aged.attrs["truth"]["share"][0]
    """
    _check_sizes(tows=tows, years=years, ages=ages)
    _check_survey(tows, years, field_range)
    alpha = 1.5
    sigma = 0.8
    yearly_sigma = 0.5
    mortality = 0.35
    rng = np.random.default_rng(seed)
    cells = survey_grid()

    # Fish per km² before the fields, with shape (years, ages). The net lets some young through.
    recruits = 400 * rng.lognormal(0, 0.6, years + ages - 1)
    years_since_recruited = np.arange(ages)
    cohort = np.arange(years)[:, None] - years_since_recruited + ages - 1
    selectivity = special.expit(2 * years_since_recruited - 0.5)
    typical = recruits[cohort] * np.exp(-mortality * years_since_recruited) * selectivity
    typical[:, -1] /= 1 - np.exp(-mortality)

    # For each age, one field is the same in all years, and one is new every year.
    fields = _matern(rng, cells[["X", "Y"]].to_numpy(), field_range, (1 + years) * ages)
    fields = fields.reshape(1 + years, ages, len(cells))
    density = typical[:, :, None] * np.exp(sigma * fields[0] + yearly_sigma * fields[1:])
    total = density @ cells["km2"].to_numpy()

    tow, age = np.divmod(np.arange(tows * ages), ages)
    year = tow * years // tows
    cell = rng.integers(len(cells), size=tows)[tow]
    swept = np.round(rng.lognormal(np.log(0.05), 0.15, tows), 4)[tow]
    mean = density[year, age, cell] * swept
    columns = {
        "tow": 1 + tow,
        "year": 2015 + year,
        **{name: cells[name].to_numpy()[cell] for name in cells.columns.drop("km2")},
        "swept_km2": swept,
        "age": 1 + age,
        "count": rng.negative_binomial(alpha, alpha / (alpha + mean)),
    }
    table = _table(
        columns,
        alpha=alpha,
        field_range=float(field_range),
        field_sigma=sigma,
        yearly_sigma=yearly_sigma,
        ages=list(range(1, ages + 1)),
        total=total.tolist(),
        share=(total / total.sum(axis=1, keepdims=True)).tolist(),
        **_true_index(2015, np.log(total.sum(axis=1))),
    )
    table.attrs["crs"] = _SURVEY_CRS
    return table


def survey_grid() -> pd.DataFrame:
    """Return the cells of the simulated `survey`: a shelf 240 km long, in two regions.

    Returns
    -------
    DataFrame
        A row per cell, with its position in degrees (``lon``, ``lat``) and in km (``X``, ``Y``),
        its ``depth`` in metres, its ``region`` and its area ``km2``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> cells = cpg.datasets.survey_grid()
    >>> list(cells.columns)
    ['lon', 'lat', 'X', 'Y', 'depth', 'region', 'km2']
    """
    import pyproj  # slow to import

    centres = np.arange(2.0, 240, _CELL_KM)
    east, north = (axis.ravel() for axis in np.meshgrid(centres, centres))
    # The coast lies to the east. `offshore` runs from 0 there to 1 at the shelf's edge.
    shore = 150 - 0.2 * north + 14 * np.sin(north / 35)
    offshore = (shore - east) / (85 + 15 * np.cos(north / 50))
    bank = np.exp(-(((east - 75) / 20) ** 2) - ((north - 150) / 30) ** 2)
    depth = np.rint(40 * np.exp(2.5 * offshore - bank))
    kept = (offshore > 0) & (offshore < 1)
    x = 420 + east[kept]
    y = 5000 + north[kept]
    to_degrees = pyproj.Transformer.from_crs(_SURVEY_CRS, 4326, always_xy=True)
    lon, lat = np.round(to_degrees.transform(1000 * x, 1000 * y), 6)
    region = np.where(north[kept] < 120, "south", "north").astype(object)
    columns = {"lon": lon, "lat": lat, "X": x, "Y": y, "depth": depth[kept], "region": region}
    cells = pd.DataFrame({**columns, "km2": float(_CELL_KM**2)})
    cells.attrs["crs"] = _SURVEY_CRS
    return cells


def _matern(
    rng: np.random.Generator, points: np.ndarray, field_range: float, count: int
) -> np.ndarray:
    """Draw Matérn fields of variance 1 at the centres of cells, with shape (count, cells).

    With smoothness 1, the correlation at distance d is κd K₁(κd), where κ is √8 over the range.
    """
    column, row = (points.T // _CELL_KM).astype(int)
    columns_apart = np.abs(column[:, None] - column)
    rows_apart = np.abs(row[:, None] - row)
    # The Bessel function is slow, so it is tabulated by how many cells apart two points are.
    steps = np.arange(max(columns_apart.max(), rows_apart.max()) + 1)
    kappa = np.sqrt(8) / field_range
    scaled_distance = kappa * _CELL_KM * np.hypot(steps[:, None], steps).clip(1e-12)
    correlations = scaled_distance * special.k1(scaled_distance)
    root = np.linalg.cholesky(correlations[columns_apart, rows_apart])
    return rng.standard_normal((count, len(points))) @ root.T


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if not isinstance(size, Integral) or size < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {size!r}.")


def _check_survey(tows: int, years: int, field_range: float) -> None:
    if tows < years:
        raise InputError(f"Each of the {years} years needs a tow, but tows is {tows}.")
    if not 0 < field_range <= 1000:
        raise InputError(f"field_range must be above 0 and at most 1000 km, not {field_range!r}.")


def _decline(years: int) -> np.ndarray:
    """Return log abundance by year: a fall to about half, with good and bad years."""
    effects = -0.7 * np.linspace(0, 1, years) + 0.15 * np.sin(1.1 * np.arange(years))
    return effects - effects.mean()


def _true_index(first_year: int, effects: np.ndarray) -> dict[str, list[int] | list[float]]:
    """Return the truth's years, and its index from the log abundance in each."""
    years = list(range(first_year, first_year + len(effects)))
    return {"years": years, "index": np.exp(effects - effects.mean()).tolist()}


def _fishing_grounds(rng: np.random.Generator, years: int, strata: int) -> np.ndarray:
    """Return the effort by year and stratum, zero in the cells that nobody fishes."""
    fished = rng.random((years, strata)) > 0.15
    # The first year and the first stratum are complete, so that every effect stays estimable.
    fished[0] = True
    fished[:, 0] = True
    return fished * rng.gamma(4, size=strata)


def _choose_by_row(rng: np.random.Generator, weights: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Draw, for each entry of `row`, a column in proportion to that row of `weights`."""
    chosen = np.empty(len(row), dtype=np.int64)
    for number, shares in enumerate(weights):
        here = row == number
        chosen[here] = rng.choice(len(shares), size=here.sum(), p=shares / shares.sum())
    return chosen


def _tweedie(rng: np.random.Generator, mu: np.ndarray, phi: float, p: float) -> np.ndarray:
    """Draw Tweedie catches, each the sum of a Poisson number of gamma weights."""
    count = rng.poisson(mu ** (2 - p) / (phi * (2 - p)))
    shape = count * (2 - p) / (p - 1)
    scale = phi * (p - 1) * mu ** (p - 1)
    return _round_weights(rng.gamma(shape, scale))


def _round_weights(weight: np.ndarray) -> np.ndarray:
    """Keep six significant digits, so that no small catch is rounded to a false zero."""
    scale = 10.0 ** (5 - np.floor(np.log10(np.where(weight > 0, weight, 1))))
    return np.rint(weight * scale) / scale


def _labels(prefix: str, count: int) -> np.ndarray:
    width = max(2, len(str(count)))
    return np.array([f"{prefix}{number + 1:0{width}}" for number in range(count)], dtype=object)


def _by_label(prefix: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip(_labels(prefix, len(values)), values.tolist(), strict=True))


def _table(columns: dict[str, np.ndarray], **truth: object) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    frame.attrs["truth"] = truth
    return frame
