# Times one fit: Rscript peers.R JOB.json ROWS.csv RESULT.json. peers.py writes the job.
# Each peer runs on one thread, so it is charged its processor time and not any waiting.
files <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(files[1])
package <- if (job$tool %in% c("gam", "bam")) "mgcv" else job$tool
suppressMessages(library(package, character.only = TRUE))
rows <- read.csv(files[2], stringsAsFactors = TRUE)
if (!is.null(job$prepare)) rows <- within(rows, eval(parse(text = job$prepare)))
formula <- as.formula(job$formula)
clock <- function(work) sum(system.time(work)[1:2])

our_mesh <- function() fmesher::fm_rcdt_2d_inla(loc = job$vertices, tv = job$triangles + 1L)

fit_sdmtmb <- function() {
  mesh <- make_mesh(rows, c("X", "Y"), mesh = our_mesh())
  if (!is.null(job$land_triangles)) {
    mesh$spde_barrier <- INLAspacetime::mesh2fem.barrier(mesh$mesh, job$land_triangles + 1L)
    mesh$barrier_scaling <- c(1, 0.1)
  }
  gaps <- setdiff(min(rows$year):max(rows$year), rows$year)
  slope <- if (!is.null(job$time_varying)) as.formula(job$time_varying)
  sdmTMB(formula,
    data = rows, mesh = mesh, time = "year", time_varying = slope, time_varying_type = "ar1",
    family = eval(parse(text = job$family)), spatial = job$spatial, spatiotemporal = job$process,
    offset = eval(parse(text = job$offset), rows) + numeric(nrow(rows)),
    share_range = job$share_range, anisotropy = job$anisotropy,
    extra_time = if (job$process %in% c("ar1", "rw") || !is.null(slope)) gaps
  )
}
fit_tinyvast <- function() {
  rows$variable <- as.character(rows$variable)
  names <- unique(rows$variable)
  tinyVAST(formula,
    data = rows, spatial_domain = our_mesh(), space_columns = c("X", "Y"), time_column = "year",
    variable_column = "variable", distribution_column = "distribution",
    family = eval(parse(text = job$family)),
    space_term = paste0(names, " <-> ", names, ", lasting_", names, collapse = "\n"),
    spacetime_term = paste0(names, " <-> ", names, ", 0, yearly_", names, collapse = "\n")
  )
}
fit_glmmtmb <- function() {
  inflation <- as.formula(if (is.null(job$zero_inflation)) "~0" else job$zero_inflation)
  glmmTMB(formula,
    data = rows, family = get(job$family)(), ziformula = inflation, REML = isTRUE(job$reml)
  )
}
fit_once <- switch(job$tool,
  gam = function() gam(formula, family = tw(), data = rows, method = "REML", knots = job$knots),
  bam = function() bam(formula, family = tw(), data = rows, discrete = TRUE, knots = job$knots),
  glmmTMB = fit_glmmtmb,
  sdmTMB = fit_sdmtmb,
  tinyVAST = fit_tinyvast
)
seconds <- c()
for (i in seq_len(job$repeats)) seconds[i] <- clock(fit <- fit_once())
result <- list(
  seconds = median(seconds),
  loglik = as.numeric(logLik(fit)),
  version = as.character(packageVersion(package))
)
if (package == "glmmTMB") result$coefficients <- unname(fixef(fit)$cond)
if (package == "mgcv") {
  result$coefficients <- unname(coef(fit))
  result$log_mean <- as.numeric(fit$linear.predictors)
}
if (package == "tinyVAST" && !is.null(job$grid)) {
  # One call for each year and age, in the order of a composition's rows.
  cells <- as.data.frame(job$grid)
  sums <- unique(rows[order(rows$year, rows$age), c("year", "age", "variable", "distribution")])
  total <- function(i) {
    found <- integrate_output(fit, merge(cells, sums[i, ]), area = cells$km2)
    found[["Est. (bias.correct)"]]
  }
  result$index_seconds <- clock(result$index <- sapply(seq_len(nrow(sums)), total))
}
if (package == "sdmTMB" && !is.null(job$grid)) {
  grid <- replicate_df(as.data.frame(job$grid), "year", sort(unique(c(rows$year, fit$extra_time))))
  result$index_seconds <- clock({
    cells <- predict(fit, grid, offset = numeric(nrow(grid)), return_tmb_object = TRUE)
    index <- get_index(cells, area = grid$km2, bias_correct = TRUE)
  })
  result$index <- index$est
  result$index_log_se <- index$se
}
# Whatever else the job asks for, as R expressions in `fit`.
for (name in names(job$report)) result[[name]] <- eval(parse(text = job$report[[name]]))
jsonlite::write_json(result, files[3], auto_unbox = TRUE, digits = NA)
