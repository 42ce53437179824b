# Restricted means and quantiles of survfit. Usage: Rscript record_survfit_summaries.R .
library(survival)
folder <- commandArgs(TRUE)[1]
d <- read.csv(file.path(folder, "data", "follow_up.csv"))
rows <- list()
for (time in c("whole", "exact")) for (arm in 0:1) {
  own <- d[d$a == arm, ]
  fit <- survfit(Surv(own[[time]], own$status > 0) ~ 1, conf.type = "log-log")
  for (horizon in c(3, 6.5, 9)) {
    means <- summary(fit, rmean = horizon)$table
    rows[[length(rows) + 1]] <- data.frame(time, arm, what = "mean", at = horizon,
      estimate = means[["rmean"]], se = means[["se(rmean)"]], lower = NA, upper = NA)
  }
  for (risk in c(0.1, 0.25, 0.5, 0.6, 0.95)) {
    q <- quantile(fit, risk)
    rows[[length(rows) + 1]] <- data.frame(time, arm, what = "quantile", at = risk,
      estimate = q$quantile[[1]], se = NA, lower = q$lower[[1]], upper = q$upper[[1]])
  }
}
write.csv(do.call(rbind, rows), file.path(folder, "survfit_summaries.csv"), row.names = FALSE)
