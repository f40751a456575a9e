# mashr as its vignettes use it: canonical patterns, and patterns learned from the strong rows.
# Rscript mashr.R ESTIMATES.csv OUTPUT.csv writes the posterior means, and then the lfsr.
suppressMessages(library(mashr))
paths <- commandArgs(trailingOnly = TRUE)
estimates <- as.matrix(read.csv(paths[1]))
data <- mash_set_data(estimates, Shat = 1)
strong <- get_significant_results(mash_1by1(data), 0.05)
starts <- cov_pca(data, 5, subset = strong)
# With 44 metrics, the default number of steps takes hours.
learned <- if (ncol(estimates) > 10) {
  cov_ed(data, starts, subset = strong, maxiter = 8)
} else {
  cov_ed(data, starts, subset = strong)
}
fit <- mash(data, c(cov_canonical(data), learned), verbose = FALSE)
write.csv(cbind(get_pm(fit), get_lfsr(fit)), paths[2], row.names = FALSE)
