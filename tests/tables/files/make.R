# Writes the simulated R files in this folder: Rscript make.R
hauls <- data.frame(
  year = 2003:2006,
  count = c(3L, NA, 0L, 12L),
  catch_kg = c(1.5, 0, NA, 20.25),
  vessel = c("007", "012", NA, iconv("Côte", "UTF-8", "latin1")),
  zone = factor(c("shelf", "slope", NA, "shelf"), levels = c("slope", "shelf", "unused")),
  night = c(TRUE, FALSE, NA, TRUE),
  day = as.Date(c("2003-05-14", NA, "2005-05-30", "2006-06-18"))
)
hauls$depth <- scale(c(10, 20, 30, 40), center = 10, scale = 10)
saveRDS(hauls, "hauls.rds")
tibble <- structure(hauls, class = c("tbl_df", "tbl", "data.frame"))
tibble$geometry <- list(1:2, 3:4, 5:6, 7:8)
saveRDS(tibble, "tibble.rds", compress = "xz")
strata <- data.frame(stratum = c("a", "b"), area = c(10, 20))
note <- "simulated"
save(hauls, note, file = "one.rda", compress = "bzip2", version = 2)
save(hauls, strata, file = "two.rda")
saveRDS(1:3, "vector.rds")
saveRDS(1:2000000000, "sequence.rds")

sets <- data.frame(
  hauled = as.POSIXct(c("2020-12-31 20:00", NA), tz = "America/Vancouver"),
  bait = addNA(factor(c("squid", NA))),
  kg = 1:2, kg = c(0.5, 0),
  check.names = FALSE
)
saveRDS(sets, "sets.rds")
saveRDS(data.frame(hauled = .POSIXct(1609473600, tz = "")), "zoneless.rds")
rate <- compiler::cmpfun(function(x, hooks = 1000) sapply(x, function(kg) kg / hooks))
fit <- glm(area ~ 1, poisson, strata)
bytes <- as.raw(1:3)
places <- list(.BaseNamespaceEnv, as.environment("package:stats"), new.env())
many <- paste0("n", 1:1200)
for (name in many) assign(name, NULL)
kept <- c("rate", "fit", "bytes", "places", many, "hauls")
suppressWarnings(save(list = kept, file = "workspace.rda", compress = "xz"))
surveys <- list(north = hauls, south = strata, note = note, older = list(strata))
save(surveys, file = "list.rda")
cells <- cbind(Lat = c(54.5, 55, 55.5), Lon = c(-165, -164.5, NA), Area_km2 = c(13.7, 13.5, 0))
saveRDS(cells, "matrix.rds")
counts <- matrix(c(1L, NA, 3L, 4L), 2, dimnames = list(c("a", "b"), c("cod", "")))
save(cells, counts, file = "matrices.rda")
save(cells, strata, file = "mixed.rda")
saveRDS(unname(cells), "unnamed.rds")
gear <- data.frame(
  net = c('12" mesh', 'the "old" one', '6"', "a\\", '"a" "b"'), kg = c(1.5, 0, 2, 3, 4)
)
write.table(gear, "gear.txt")
write.table(gear, "gear.tsv", sep = "\t", row.names = FALSE)
write.csv(gear, "gear.csv", row.names = FALSE)
