# survey's mean of y, with its error and degrees of freedom, under fpc, lonely units and replicates.
suppressMessages(library(survey))
folder <- commandArgs(TRUE)[1]
d <- read.csv(file.path(folder, "designs.csv"))
rows <- list()
note <- function(case, design) for (part in c("all", "some")) {
  own <- if (part == "all") design else subset(design, some == 1)
  mean <- svymean(~y, own)
  rows[[length(rows) + 1]] <<- data.frame(case, part, mean = coef(mean)[[1]], se = SE(mean)[[1]], df = degf(own))
}
for (rule in c("remove", "certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  note(rule, svydesign(~psu, strata = ~lonely, weights = ~w, data = d, nest = TRUE))
  note(paste(rule, "fpc"), svydesign(~psu, strata = ~lonely, weights = ~w, fpc = ~share, data = d, nest = TRUE))
}
options(survey.lonely.psu = "fail")
note("fpc", svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~size, data = d, nest = TRUE))
note("fpc alone", svydesign(~psu, strata = ~stratum, fpc = ~size, data = d, nest = TRUE))
note("rows", svydesign(~1, weights = ~w, data = d))
replicated <- function(...) svrepdesign(data = d, weights = ~w, repweights = "^r[0-9]+$", ...)
for (mse in c(FALSE, TRUE)) {
  named <- function(type) paste0(type, if (mse) " mse")
  note(named("BRR"), replicated(type = "BRR", mse = mse))
  note(named("Fay"), replicated(type = "Fay", rho = 0.3, mse = mse))
  note(named("JK1"), replicated(type = "JK1", scale = 9 / 10, mse = mse))
  note(named("JKn"), replicated(type = "JKn", rscales = (0:9) / 10, scale = 1, mse = mse))
  note(named("bootstrap"), replicated(type = "bootstrap", mse = mse))
  note(named("ACS"), replicated(type = "ACS", mse = mse))
  note(named("other"), replicated(type = "other", scale = 0.3, rscales = 1, mse = mse))
}
write.csv(do.call(rbind, rows), file.path(folder, "designs-expected.csv"), row.names = FALSE)
