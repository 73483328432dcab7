# Arguments: folder, formula, tau, draws, warm-up, seed. Writes draws.csv and prints the seconds taken.
suppressMessages(library(MCMCpack))
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(arguments[3:6])
data <- read.csv(file.path(arguments[1], "data.csv"))
timing <- system.time(
  draws <- MCMCquantreg(as.formula(arguments[2]), data, tau = numbers[1], mcmc = numbers[2],
                        burnin = numbers[3], seed = numbers[4])
)
write.csv(as.matrix(draws), file.path(arguments[1], "draws.csv"), row.names = FALSE)
cat(timing[["elapsed"]], "\n")
