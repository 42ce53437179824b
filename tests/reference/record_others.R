# Records mice's pooling, survey's regressions and SuperLearner's learners.
# Usage: Rscript record_others.R DIR. DIR holds design/survey.csv.
suppressMessages({library(mice); library(survey); library(SuperLearner); library(jsonlite)})
dir <- commandArgs(TRUE)[1]
d <- read.csv(file.path(dir, "design", "survey.csv"))

set.seed(1)
settings <- expand.grid(m = c(2, 5, 20), spread = c(0, 0.05, 1), df = c(Inf, 12, 400))
pooled <- lapply(seq_len(nrow(settings)), function(i) with(settings[i, ], {
  Q <- rnorm(m, 1, spread)
  U <- runif(m, 0.02, 0.06)
  result <- pool.scalar(Q, U, n = df + 1, k = 1)
  list(Q = Q, U = U, complete_df = df, est = result$qbar, variance = result$t, df = result$df)
}))

design <- svydesign(ids = ~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
regression <- function(formula, family, rows = TRUE) {
  fit <- svyglm(formula, design[rows, ], family = family, control = list(epsilon = 1e-14))
  list(coef = unname(coef(fit)), se = unname(SE(fit)))
}
regressions <- list(outcome = regression(Y_seen ~ A + X1, gaussian, d$domain == 1),
                    propensity = regression(A ~ X1 + X2 + X3, quasibinomial, d$domain == 1))

rows <- d[1:300, ]
X <- rows[c("X1", "X2", "X3", "site")]
learned <- function(names, y, family) sapply(names, simplify = FALSE, function(name) {
  unname(c(get(name)(y, X, X, family = family, obsWeights = rep(1, nrow(X)))$pred))[1:40]
})
both <- c("SL.lm", "SL.glm.interaction", "SL.step", "SL.bayesglm", "SL.gam")
learners <- list(A = learned(both, rows$A, binomial()),
                 Y = learned(c(both, "SL.ridge"), rows$Y, gaussian()))

packages <- c("base", "mice", "survey", "SuperLearner")
versions <- sapply(packages, function(p) as.character(packageVersion(p)), simplify = FALSE)
write_json(list(versions = versions, pooled = pooled, regressions = regressions, learners = learners),
           file.path(dir, "others.json"), auto_unbox = TRUE, digits = NA)
