# 95% intervals from quantreg for samples of a population's rows.
# Usage: Rscript quantreg_intervals.R FOLDER TAU RESAMPLES
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
tau <- as.numeric(arguments[2])
samples <- read.csv(path("samples.csv"))
set.seed(1)

interval <- function(rows, se) {
  y <- rows$y
  X <- as.matrix(rows[, -(1:2)])
  # The simplex method can cycle for ever on tied responses, so the resamples use the interior point method.
  tryCatch(suppressWarnings({
    fit <- rq(y ~ 0 + X, tau, method = "fn")
    error <- if (se == "nid") summary(fit, se = "nid")$coefficients[, 2] else {
      refit <- function(i) rq.fit.fnb(X[i, , drop = FALSE], y[i], tau)$coefficients
      apply(replicate(as.integer(arguments[3]), refit(sample(length(y), replace = TRUE))), 1, sd)
    }
    c(coef(fit) - 1.96 * error, coef(fit) + 1.96 * error)
  }), error = function(e) rep(NA, 2 * ncol(X)))
}

for (se in c("nid", "boot")) {
  bounds <- do.call(rbind, lapply(split(samples, samples$sample), interval, se))
  write.csv(bounds, path(paste0(se, ".csv")), row.names = FALSE, na = "")
}
