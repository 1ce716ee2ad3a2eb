# Maximise one criterion with DEoptim at its defaults, as the paper does.
# Usage: Rscript deoptim.R <rank|lad> <file of doubles> <columns> <generations> <seed>
# Prints the seconds of the search alone, and then the free coefficients.
suppressMessages(library(DEoptim))
arguments <- commandArgs(trailingOnly = TRUE)
columns <- as.integer(arguments[3])
numbers <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
table <- matrix(numbers, ncol = columns, byrow = TRUE)

if (arguments[1] == "rank") {
  # Columns: the pair's weight, then its differences in the regressors.
  weight <- table[, 1]
  normalised <- table[, 2]
  others <- table[, -(1:2), drop = FALSE]
  free <- columns - 2
  loss <- function(b) -sum(weight * sign(normalised + others %*% b))
} else {
  # Columns: differences in x11, x12, x21, x22, w1, w2 and s, then the losses of six patterns.
  d <- lapply(seq_len(columns), function(column) table[, column])
  free <- 4
  loss <- function(b) {
    one <- d[[1]] + b[1] * d[[2]] + b[3] * d[[7]] > 0
    two <- d[[3]] + b[1] * d[[4]] + b[4] * d[[7]] > 0
    both <- d[[5]] + b[2] * d[[6]] > 0
    pattern <- 1 + one + 2 * two + 4 * both
    sum(losses[rows + (pattern - 1) * length(rows)])
  }
  losses <- cbind(d[[8]], d[[9]], d[[10]], 0, 0, d[[11]], d[[12]], d[[13]])
  rows <- seq_len(nrow(table))
}

set.seed(as.integer(arguments[5]))
control <- DEoptim.control(trace = FALSE, itermax = as.integer(arguments[4]))
seconds <- system.time(result <- DEoptim(loss, rep(-5, free), rep(5, free), control))[["elapsed"]]
cat(format(c(seconds, result$optim$bestmem), digits = 17), "\n")
