# Time the installed bsvarSIGNs on the monetary case, with its prior's hyperparameters fixed.
# Arguments: data, draws, whether to add the narrative, cores.
# Prints the seconds taken.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(bsvarSIGNs))
y <- as.matrix(read.csv(arguments[1]))
signs <- array(NA, c(6, 6, 6))
signs[colnames(y) %in% c("gdpdef", "cprindex", "bognonbr"), 1, ] <- -1
signs[colnames(y) == "fedfunds", 1, ] <- 1
given <- list(y, p = 12, sign_irf = signs, mc.cores = as.integer(arguments[4]))
if (as.logical(arguments[3])) {
  october_1979 <- 178
  given$sign_narrative <- list(
    specify_narrative(october_1979, type = "S"),
    specify_narrative(october_1979, type = "B", var = 6)
  )
}
model <- do.call(specify_bsvarSIGN$new, given)
invisible(model$no_dummy_observations())
set.seed(0)
seconds <- system.time(
  fit <- estimate(model, S = as.integer(arguments[2]), show_progress = FALSE)
)[["elapsed"]]
cat("\n", seconds, "\n")
