# Table 3 of Foster & Bravington with none of our code: mgcv simulates and glmmTMB fits.
# Rscript foster_bravington.R tiger_flathead.csv
suppressMessages({ library(glmmTMB); library(mgcv) })
tows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
design <- model.matrix(~ poly(bathymetry, 2) + poly(coast, 3), tows)
mu <- tows$area_ha * exp(drop(design %*% c(-0.879, -22.121, -7.648, 5.749, -4.116, 4.660)))
set.seed(1)
errors <- replicate(500, {
  tows$y <- rTweedie(mu, p = 1.656, phi = 7.461)
  fit <- glmmTMB(y ~ poly(bathymetry, 2) + poly(coast, 3) + offset(log(area_ha)), tows, tweedie())
  sqrt(diag(vcov(fit)$cond))
})
print(round(cbind(mean_se = rowMeans(errors), its_error = apply(errors, 1, sd) / sqrt(500)), 3))
