# Writes simulated.csv and r_fits.csv. Run from this folder: Rscript make_reference.R
suppressMessages({library(segmented); library(quantreg)})
set.seed(1)
n <- 400
x <- round(runif(n, 0, 10), 3)
z <- round(rnorm(n), 3)
bend <- 0.5 * x - 1.2 * pmax(x - 6, 0) + 0.4 * z
d <- data.frame(
  x, z,
  gaussian = round(bend + rnorm(n, sd = 0.5), 3),
  binomial = rbinom(n, 1, plogis(1.5 * bend - 2)),
  poisson = rpois(n, exp(0.6 * bend)),
  Gamma = round(rgamma(n, 8, 8 / exp(0.4 * bend)), 3),
  heavy = round(bend + 0.5 * rt(n, 3), 3)
)
write.csv(d, "simulated.csv", row.names = FALSE)

families <- list(gaussian = gaussian(), binomial = binomial(), poisson = poisson(), Gamma = Gamma("log"))
rows <- lapply(names(families), function(name) {
  d$y <- d[[name]]
  fit <- segmented(do.call(glm, list(y ~ x + z, families[[name]], d)), ~x, psi = 5)
  data.frame(model = name, knot = fit$psi[, "Est."], knot_se = fit$psi[, "St.Err"],
             slope = coef(fit)[["x"]], slope_change = coef(fit)[["U1.x"]], loss = deviance(fit))
})
for (q in c(0.25, 0.5, 0.9)) {
  grid <- seq(1, 9, 0.005)
  fits <- lapply(grid, function(t) suppressWarnings(rq(heavy ~ x + pmax(x - t, 0) + z, q, d)))
  best <- which.min(sapply(fits, function(fit) fit$rho))
  rows[[length(rows) + 1]] <- data.frame(
    model = paste0("q", q), knot = grid[best], knot_se = NA, slope = coef(fits[[best]])[[2]],
    slope_change = coef(fits[[best]])[[3]], loss = fits[[best]]$rho)
}
writeLines(c(
  paste0("# ", R.version.string, ", segmented ", packageVersion("segmented"), ", quantreg ", packageVersion("quantreg")),
  capture.output(write.csv(do.call(rbind, rows), row.names = FALSE))
), "r_fits.csv")
