# Print the median seconds of a fit to data.bin (rows × columns doubles, y first) in the folder given.
# Arguments: folder, rows, peer ("pfn" or "conquer"), repeats, then the levels.
arguments <- commandArgs(TRUE)
rows <- as.integer(arguments[2])
tau <- as.numeric(arguments[-(1:4)])
path <- file.path(arguments[1], "data.bin")
values <- matrix(readBin(path, "double", file.size(path) / 8), rows)
data <- data.frame(y = values[, 1], x = values[, -1])
X <- values[, -1]

fit <- switch(arguments[3],
  pfn = function() for (level in tau) summary(quantreg::rq(y ~ ., level, data, method = "pfn"), se = "ker"),
  conquer = function() for (level in tau) conquer::conquer(X, data$y, level)
)
invisible(loadNamespace(c(pfn = "quantreg", conquer = "conquer")[[arguments[3]]]))
set.seed(1)
seconds <- replicate(as.integer(arguments[4]), {
  began <- Sys.time()
  suppressWarnings(fit())
  as.numeric(Sys.time() - began, units = "secs")
})
cat(median(seconds), "\n")
