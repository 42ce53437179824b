# Records the installed R package tmle, given Q and g, on the files in data/.
# Usage: Rscript record_tmle.R DIR
suppressMessages({library(tmle); library(jsonlite)})
dir <- commandArgs(TRUE)[1]

record <- function(file, family, gbound, fluctuation = "logistic") {
  d <- read.csv(file.path(dir, "data", file))
  Q_model <- glm(Y ~ A + X1, family, d)
  Q <- sapply(0:1, function(a) predict(Q_model, transform(d, A = a), type = "response"))
  g <- fitted(glm(A ~ X1 + X2 + X3, binomial, d))
  fit <- tmle(d$Y, d$A, d[c("X1", "X2", "X3")], Q = Q, g1W = g, family = family,
              fluctuation = fluctuation, gbound = c(gbound, 1 - gbound), alpha = 0.995,
              Qbounds = range(d$Y), target.gwt = FALSE)
  figures <- function(e) list(est = e$psi, variance = c(e$var.log.psi, e$var.psi)[1], pvalue = e$pvalue)
  estimands <- if (family == "binomial") c("ATE", "RR", "OR") else "ATE"
  list(data = file, family = family, gbound = gbound, fluctuation = fluctuation,
       estimates = lapply(fit$estimates[estimands], figures))
}
results <- list(record("binary.csv", "binomial", 0.025), record("binary.csv", "binomial", 0.3),
                record("continuous.csv", "gaussian", 0.025), record("positivity.csv", "gaussian", 0.025),
                record("positivity.csv", "gaussian", 0.01, "linear"))
write_json(list(versions = list(R = as.character(getRversion()), tmle = as.character(packageVersion("tmle"))), results = results),
           file.path(dir, "tmle.json"), auto_unbox = TRUE, digits = NA, pretty = TRUE)
