# Print the seconds of one fit to data.csv in the folder given.
# Arguments: folder, and peer: "crq" with its bootstrap, or "sfn" with a dummy for each group g.
arguments <- commandArgs(TRUE)
suppressMessages({
  library(quantreg)
  library(survival)
})
data <- read.csv(file.path(arguments[1], "data.csv"))
set.seed(1)
began <- Sys.time()
if (arguments[2] == "crq") {
  fit <- crq(Surv(time, event) ~ x + d, data = data, method = "Portnoy")
  invisible(capture.output(summary(fit, c(0.25, 0.5, 0.75))))
} else {
  rows <- nrow(data)
  columns <- as.integer(rbind(data$g + 1, max(data$g) + 2))
  design <- new("matrix.csr", ra = as.vector(rbind(1, data$x)), ja = columns,
                ia = as.integer(seq(1, 2 * rows + 1, 2)), dimension = c(rows, max(columns)))
  fit <- rq.fit.sfn(design, data$y, tau = 0.25)
  stopifnot(fit$ierr == 0)
}
cat(as.numeric(Sys.time() - began, units = "secs"), "\n")
