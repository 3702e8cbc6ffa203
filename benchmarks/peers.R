# Times one fit: Rscript peers.R TOOL FAMILY DATA.csv FORMULA REPEATS. Prints JSON.
arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[1]
suppressMessages(library(tool, character.only = TRUE))
rows <- read.csv(arguments[3], stringsAsFactors = TRUE)
if (arguments[2] == "tweedie" && "year" %in% names(rows)) rows$year <- factor(rows$year)
if (tool == "mgcv") rows$cell <- interaction(rows$stratum, rows$year, drop = TRUE)
formula <- as.formula(arguments[4])

fit_once <- function() {
  if (tool == "mgcv") return(bam(formula, family = tw(), data = rows, discrete = TRUE))
  glmmTMB(formula, data = rows, family = get(arguments[2])())
}
seconds <- c()
for (i in seq_len(as.integer(arguments[5]))) {
  seconds[i] <- system.time(fit <- fit_once())[["elapsed"]]
}
cat(jsonlite::toJSON(list(
  seconds = median(seconds),
  loglik = as.numeric(logLik(fit)),
  coefficients = unname(if (tool == "mgcv") coef(fit) else fixef(fit)$cond),
  version = as.character(packageVersion(tool))
), auto_unbox = TRUE, digits = NA))
