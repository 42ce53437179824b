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
  "y ~ a + ifelse(x > 0, u, 0) + pmax(x, 0) + pmin(u, 1)", "y ~ a + (x > 0)"
)

record <- function(text) {
  fit <- lm(as.formula(text), transform(d, g = factor(g)))
  arm <- function(value) unname(suppressWarnings(predict(fit, transform(d, a = value))))
  list(control = arm(0), treated = arm(1))
}
write_json(list(R = as.character(getRversion()), data = as.list(d), results = sapply(formulas, record, simplify = FALSE)),
           file.path(dir, "formulas.json"), auto_unbox = TRUE, digits = I(12))
