# Records lm's predictions under both arms, for formulas that use R's functions and operators.
# Usage: Rscript record_formulas.R DIR
suppressMessages({library(splines); library(jsonlite)})
dir <- commandArgs(TRUE)[1]

set.seed(1)
n <- 60
d <- data.frame(a = rbinom(n, 1, 0.5), x = round(rnorm(n), 3), u = round(rexp(n) + 0.1, 3),
                z = rbinom(n, 1, 0.5), k = sample(4, n, TRUE),
                g = sample(c("low", "mid", "top"), n, TRUE))
d$y <- round(with(d, 20 + a * (1 + x) + x^2 + log(u) + z + k + (g == "mid") + rnorm(n)), 3)

formulas <- c(
  "y ~ .", "y ~ . - k", "y ~ a * .", "y ~ (a + x + z)^2", "y ~ (a + x + z + u)^3 - x:u",
  "y ~ a + I(k^2)", "y ~ a + I(k**2)", "y ~ a + I(-k^2 + 2^-u)", "y ~ a + I(k %% 2) + I(k %/% 2)",
  "y ~ a + factor(k)", "y ~ as.factor(k) * a", "y ~ factor(a) * x", "y ~ a + g + g:x", "y ~ a:g",
  "y ~ a + relevel(factor(g), ref = 'top')", "y ~ a + as.numeric(factor(g))", "y ~ a * g - 1",
  "y ~ 0 + a + x", "y ~ a / x", "y ~ a + x %in% g", "y ~ a:x", "y ~ I(a * x)", "log(y) ~ a + x",
  "y ~ a + log(u) + exp(x) + sqrt(k)", "y ~ a + log(u, 2) + log10(k) + log1p(z + u) + abs(x)",
  "y ~ a:scale(x)", "y ~ a:scale(u, center = FALSE)", "y ~ scale(a):x", "y ~ a:I(x - mean(x))",
  "y ~ a + poly(x, 2)", "y ~ a:poly(x, 3)", "y ~ a:poly(x, 2, raw = TRUE)", "y ~ poly(a + x, 2)",
  "y ~ a + ns(x, df = 3)", "y ~ a:ns(u, 4)", "y ~ a + ns(x, knots = c(-0.5, 0.5))",
  "y ~ ns(3 * a + x, df = 3)", "y ~ a + ns(x, df = 2, Boundary.knots = c(-1, 1))",
  "y ~ a + bs(x)", "y ~ a:bs(x, df = 5)", "y ~ a + bs(u, knots = 1, degree = 2)",
  "y ~ a + I(x > 0 & z == 1)", "y ~ a + I(x > 0 | !z)", "y ~ a * I((x > 0) == TRUE)",
  "y ~ a + I(g == 'top')", "y ~ a + I(g %in% c('low', 'top')) + I(k %in% 2:3)",
  "y ~ a + ifelse(x > 0, u, 0) + pmax(x, 0) + pmin(u, 1)", "y ~ a + (x > 0)",
  "y ~ a + relevel(factor(k), ref = '2'):x", "y ~ a + I(factor(k) == 2) + I(k == '3')",
  "y ~ a + I(as.character(k) %in% c(1, 4))", "y ~ a + as.numeric(factor(k, levels = 4:1))",
  "y ~ a + as.numeric(factor(k, levels = c(1, 9, 2, 3, 4)))",
  "y ~ a + as.numeric(factor(k, levels = c('1', '2', '3', '4'), labels = c('s', 't', 't', 'u')))",
  "y ~ a + as.numeric(relevel(factor(g), ref = 2))", "y ~ a + as.numeric(as.character(factor(2 * k)))",
  "y ~ a * cut(x, c(-Inf, 0, 0.5, Inf))", "y ~ a + cut(x, 3)", "y ~ a + cut(k, c(1, 2, 4, Inf), right = FALSE)",
  "y ~ a + cut(k, breaks = c(1, 2, 3, 4), right = FALSE, include.lowest = TRUE, labels = FALSE)",
  "y ~ a + cut(u, quantile(u), include.lowest = TRUE)", "y ~ a + I(cut(x, c(-3, 0, 3)) == '(0,3]')",
  "y ~ a + cut(u, unique(quantile(u, probs = seq(0, 1, by = 0.2), na.rm = TRUE)), include.lowest = T)",
  "y ~ a + I(cut(k, 0:4, labels = c('p', 'q', 'r', 's'), ordered_result = TRUE) >= 'r')",
  "y ~ a + I(x > quantile(x, 0.3)) + I(u / IQR(u) > var(u))", "y ~ a + as.integer(3 * x) + as.integer(factor(g))",
  "y ~ a + round(10 * u, -1) + round(x, 1) + round(k / 2) + round(k / 10 + 0.05, digits = 1)",
  "y ~ a + ceiling(x) + trunc(2 * x) + sign(x - 1) + tanh(x) + asinh(u)", "y ~ a + plogis(x) + qnorm(rank(u) / 61)",
  "y ~ a + findInterval(k, c(2, 4)) + as.logical(k - 1)", "y ~ a + ordered(k)", "y ~ a:as.ordered(k)",
  "y ~ a + I(factor(g, levels = c('top', 'low', 'mid'), ordered = TRUE) > 'top')",
  "y ~ a + interaction(g, z)", "y ~ interaction(a, g)", "y ~ a + as.numeric(interaction(g, z, drop = TRUE))",
  "y ~ a + I(factor(z):factor(g))", "y ~ a + as.numeric(factor(z):factor(g))", "y ~ factor(factor(a):factor(z))",
  "y ~ a + paste(g, z)", "y ~ a + cbind(x, u)",
  "y ~ a + splines::ns(x, 3) + stats::poly(u, degree = 2) + base::log(k)", "y ~ a + pmax(x, u, 0.5)",
  "y ~ a + dplyr::ntile(x, 7) + dplyr::between(k, 2, 3) + dplyr::if_else(z == 1, u, 0)",
  "y ~ a + ns(x, knots = quantile(x, c(0.3, 0.6)), Boundary.knots = range(x))",
  "y ~ a + bs(pmax(x, 0), df = 5)", "y ~ a + ns(pmax(x, 0), df = 4)", "y ~ a + bs(pmin(x, 0), df = 5)",
  "y ~ a:bs(pmax(x, 0), df = 6)", "y ~ a + bs(pmin(x, 0), df = 3, degree = 1)"
)

# Here m is x and h is g, each with gaps. R leaves out the rows in which a term is missing.
gappy <- transform(d, m = replace(x, seq(2, n, 7), NA), h = replace(g, seq(3, n, 8), NA))
with_gaps <- c(
  "y ~ a + is.na(m) + ifelse(is.na(m), 0, m)", "y ~ a * I(!is.na(h))", "y ~ a + ifelse(z == 1, m, 0)",
  "y ~ a + ifelse(is.na(m), mean(m, na.rm = TRUE), m)", "y ~ a + I(m > 0 & z == 1)", "y ~ a + I(m > 0 | z == 1)",
  "y ~ a + addNA(h)", "y ~ a + factor(h, exclude = NULL)", "y ~ a + ifelse(is.na(h), 'unknown', h)",
  "y ~ a + pmax(m, u, na.rm = TRUE)", "y ~ a + pmin(m, u)", "y ~ a + dplyr::coalesce(m, u)",
  "y ~ a + ifelse(k == 4, NA, k)", "y ~ a + factor(k, levels = 1:3)", "y ~ a + cut(x, c(-1, 0, 1))",
  "y ~ a + cut(m, quantile(m, na.rm = TRUE))", "y ~ a + I(h %in% c('low', NA))", "y ~ a + factor(h) + log(m + 3)",
  "y ~ a + ns(ifelse(is.na(m), 0, m), 2)", "y ~ a + ifelse(h == 'low', 1, m)", "y ~ a + I(a * ifelse(is.na(m), 0, m))"
)

record <- function(text) {
  fit <- lm(as.formula(text), transform(d, g = factor(g)))
  arm <- function(value) unname(suppressWarnings(predict(fit, transform(d, a = value))))
  list(control = arm(0), treated = arm(1))
}
record_gaps <- function(text) {
  fit <- lm(as.formula(text), gappy)
  list(rows = as.integer(names(fitted(fit))) - 1, fitted = unname(fitted(fit)))
}
write_json(list(gappy = as.list(gappy), with_gaps = sapply(with_gaps, record_gaps, simplify = FALSE),
                R = as.character(getRversion()), data = as.list(d), results = sapply(formulas, record, simplify = FALSE)),
           file.path(dir, "formulas.json"), auto_unbox = TRUE, digits = I(12), na = "null")
