# Usage: Rscript record_wide.R tests/reference
# Each coding of long/wide.csv that ltmle's manual allows must give one answer.
suppressMessages(library(ltmle))
folder <- file.path(commandArgs(TRUE)[1], "long")
wide <- read.csv(file.path(folder, "wide.csv"))
C <- paste0("C", 1:3); Y <- paste0("Y", 1:3)

after <- function(d, value) {
  gone <- rep(FALSE, nrow(d))
  for (name in names(d)) {
    if (!(name %in% C)) d[gone & !(name %in% Y & d[[name]] == 1), name] <- value
    if (name %in% C) gone <- gone | d[[name]] %in% 0
  }
  d
}
labelled <- function(d) {
  for (name in C) d[[name]] <- BinaryToCensoring(is.uncensored = d[[name]])
  d
}
effect <- function(d, final) {
  if (final) d <- d[setdiff(names(d), Y[1:2])]
  fit <- suppressWarnings(suppressMessages(ltmle(
    d, paste0("A", 1:3), C, c("L2", "L3"), if (final) "Y3" else Y, survivalOutcome = !final,
    Qform = setNames(
      paste0("Q.kplus1 ~ W + L", 1:3, " + A", 1:3, c("", " + A1", " + A2")),
      if (final) c("L2", "L3", "Y3") else Y),
    gform = c(rbind(
      paste0("A", 1:3, " ~ W + L", 1:3, c("", " + A1", " + A2")),
      paste0("C", 1:3, " ~ W + L", 1:3, " + A", 1:3, c("", " + A1", " + A2")))),
    abar = list(c(1, 1, 1), c(0, 0, 0)), estimate.time = FALSE, variance.method = "ic")))
  unlist(summary(fit)$effect.measures$ATE[c("estimate", "std.dev")])
}
found <- t(sapply(c(event = FALSE, final = TRUE), function(final) {
  codings <- list(wide, labelled(wide), after(wide, NA), after(wide, 1), labelled(after(wide, NA)))
  each <- sapply(codings, effect, final)
  stopifnot(max(abs(each - each[, 1])) < 1e-10)
  each[, 1]
}))
write.csv(found, file.path(folder, "wide_expected.csv"))
