# Rscript r_packages.R PACKAGE INPUT.csv OUTPUT.csv fits a table as docs/from-r.md shows.
# It prints the package's version, or ends with status 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressMessages(requireNamespace(package, quietly = TRUE))) quit(status = 3)
d <- read.csv(arguments[2])
if (package == "ashr") {
  result <- ashr::ash(d$betahat, d$sebetahat)$result
} else {
  fit <- metafor::rma(yi, vi, mods = ~year, data = d)
  result <- cbind(as.data.frame(metafor::blup(fit)), fitted = fitted(fit), tau2 = fit$tau2)
}
write.csv(result, arguments[3], row.names = FALSE)
cat(packageDescription(package)$Version)
