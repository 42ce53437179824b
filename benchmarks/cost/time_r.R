# Times one call of the installed R package ctmle, and prints its seconds and its estimate.
# Usage: Rscript time_r.R FUNCTION DATA.bin ROWS "ARGUMENTS"
suppressMessages(library(ctmle))
given <- commandArgs(TRUE)
d <- matrix(readBin(given[2], "double", file.size(given[2]) / 8), nrow = as.integer(given[3]))
arguments <- c(list(Y = d[, 1], A = d[, 2], Q = d[, 3:4], W = data.frame(d[, -(1:4)])),
               eval(parse(text = paste0("list(", given[4], ")"))))
set.seed(1)
seconds <- system.time(fit <- suppressWarnings(do.call(given[1], arguments)))[["elapsed"]]
cat(seconds, format(fit$est, digits = 15), "\n")
