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

fit_sdmtmb <- function() {
  triangles <- fmesher::fm_rcdt_2d_inla(loc = job$vertices, tv = job$triangles + 1L)
  gaps <- setdiff(min(rows$year):max(rows$year), rows$year)
  sdmTMB(formula,
    data = rows, mesh = make_mesh(rows, c("X", "Y"), mesh = triangles), time = "year",
    family = eval(parse(text = job$family)), spatial = job$spatial, spatiotemporal = job$process,
    offset = eval(parse(text = job$offset), rows) + numeric(nrow(rows)),
    share_range = job$share_range, anisotropy = job$anisotropy,
    extra_time = if (job$process %in% c("ar1", "rw")) gaps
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
  sdmTMB = fit_sdmtmb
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
if (!is.null(job$grid)) {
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
