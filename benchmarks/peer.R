# Time the installed bayesianVARs on a CSV of standardised series.
# Arguments: data, lags, covariance, huge, warm-up, draws, seed, output.
# Prints the seconds taken, and writes each draw's one-step forecast means to the output.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(bayesianVARs))
y <- as.matrix(read.csv(arguments[1]))
lags <- as.integer(arguments[2])
set.seed(as.integer(arguments[7]))

slopes <- specify_prior_phi(y, lags = lags, prior = "DL", DL_a = 1 / (ncol(y) * lags + 1))
errors <- if (arguments[3] == "factor") {
  specify_prior_sigma(
    y, type = "factor", factor_factors = 4L, factor_priorfacloadtype = "normal",
    factor_priorfacload = 1, factor_priormu = c(0, sqrt(10)),
    factor_priorphiidi = c(20, 1.5), factor_priorphifac = c(20, 1.5), quiet = TRUE
  )
} else {
  specify_prior_sigma(
    y, type = "cholesky", cholesky_U_prior = "normal", cholesky_normal_sds = 1,
    cholesky_priormu = c(0, sqrt(10)), quiet = TRUE
  )
}
seconds <- system.time(
  fit <- bvar(
    y, lags = lags, burnin = as.integer(arguments[5]), draws = as.integer(arguments[6]),
    prior_phi = slopes, prior_sigma = errors, expert_huge = as.logical(arguments[4]), quiet = TRUE
  )
)[["elapsed"]]

latest <- c(t(y[nrow(y):(nrow(y) - lags + 1), , drop = FALSE]), 1)
means <- apply(unclass(fit$PHI), 3, function(draw) latest %*% draw)
write.csv(t(means), arguments[8], row.names = FALSE)
cat("\n", seconds, "\n")
