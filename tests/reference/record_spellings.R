# Records the column space of model.matrix for each formula of spellings.csv, on the data of
# formulas.json: its rank, and the projection of y on it.
# Usage: Rscript record_spellings.R DIR
suppressMessages({library(splines); library(jsonlite)})
dir <- commandArgs(TRUE)[1]

d <- as.data.frame(read_json(file.path(dir, "formulas.json"), simplifyVector = TRUE)$data)
d <- transform(d, age = round(50 + 12 * x), flag = z == 1, high = k > 2,
               m = replace(x, seq(2, nrow(d), 7), NA), code = paste0(c("I", "E", "C")[k %% 3 + 1], z, k))
grid <- read.csv(file.path(dir, "spellings.csv"), sep = ";", quote = "")

record <- function(right) {
  decomposition <- qr(model.matrix(as.formula(paste("~", right)), d))
  list(rank = decomposition$rank, fitted = unname(qr.fitted(decomposition, d$y)))
}
write_json(list(R = as.character(getRversion()), data = as.list(d),
                results = sapply(unique(grid$R), record, simplify = FALSE)),
           file.path(dir, "spellings.json"), auto_unbox = TRUE, digits = I(10), na = "null")
