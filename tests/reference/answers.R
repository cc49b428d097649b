# Writes answers.json: ratios, functions of coefficients, one-sided tests and inverse predictions,
# on R's own public-domain tables.
# Run from this folder: Rscript answers.R   (needs car, emmeans and jsonlite)
library(emmeans)
library(splines)

tables <- list(
  breaks = transform(warpbreaks, wool = as.character(wool), tension = as.character(tension))[-c(1:4, 20), ],
  cars = transform(mtcars, w = 1 / wt),
  standards = Formaldehyde,
  assay = as.data.frame(DNase)[DNase$Run == "1", c("conc", "density")]
)

breaks <- lm(breaks ~ wool * tension, tables$breaks)
logs <- regrid(emmeans(breaks, "tension", by = "wool"), transform = "log")
ratios <- summary(contrast(logs, "revpairwise", adjust = "none"), type = "response")

cars <- lm(mpg ~ wt * factor(am) + hp + I(hp^2), tables$cars, weights = w)
plain <- setNames(coef(cars), c("b0", "wt", "am", "hp", "hp2", "wtam"))
expressions <- c(
  "-hp / (2 * I(hp^2))" = "-hp / (2 * hp2)",
  "(wt + wt:factor(am)[T.1]) / Intercept" = "(wt + wtam) / b0",
  "exp(hp) - 1" = "exp(hp) - 1",
  "log(Intercept) * wt^2 - sqrt(Intercept)" = "log(b0) * wt^2 - sqrt(b0)",
  "Intercept^hp + 2^-wt" = "b0^hp + 2^-wt"
)
covariance <- unname(vcov(cars))
dimnames(covariance) <- list(names(plain), names(plain))
delta <- lapply(expressions, function(x) as.list(car::deltaMethod(plain, x, vcov. = covariance)[1:2]))

one_sided <- lapply(c(less = "less", greater = "greater"), function(side) {
  found <- t.test(mpg ~ I(1 - am), tables$cars, var.equal = TRUE, alternative = side, mu = 5, conf.level = 0.9)
  list(p = found$p.value, end = found$conf.int[is.finite(found$conf.int)])
})

# Where the limits of predict.lm's prediction interval meet the reading.
inverse <- function(table, formula, variable, reading, within, weights = NULL) {
  data <- tables[[table]]
  given <- if (is.null(weights)) NULL else eval(str2lang(weights), data)
  fit <- do.call(lm, list(as.formula(formula), data = data, weights = given))
  at <- function(x) setNames(data.frame(x), variable)
  solve <- function(f) uniroot(function(x) f(x) - reading, within, tol = 1e-13)$root
  estimate <- solve(function(x) predict(fit, at(x)))
  weight <- if (is.null(weights)) 1 else eval(str2lang(weights), at(estimate))
  ends <- sapply(2:3, function(j) solve(function(x) predict(fit, at(x), interval = "prediction", weights = weight)[, j]))
  list(table = table, formula = formula, variable = variable, reading = reading, weights = weights,
       found = c(estimate, sort(ends)))
}
inverses <- list(
  inverse("standards", "optden ~ carb", "carb", 0.5, c(0, 1)),
  inverse("standards", "optden ~ 0 + carb", "carb", 0.3, c(0, 1)),
  inverse("standards", "optden ~ carb", "carb", 0.2, c(0, 1), "1 / carb^2"),
  inverse("standards", "optden ~ poly(carb, 2)", "carb", 0.7, c(0, 1)),
  inverse("assay", "density ~ log(conc)", "conc", 0.6, c(0.01, 20)),
  inverse("assay", "density ~ ns(log(conc), 3)", "conc", 0.9, c(0.1, 12)),
  inverse("assay", "density ~ bs(conc, df = 4)", "conc", 0.5, c(0.1, 6)),
  inverse("cars", "mpg ~ I(1 / wt)", "wt", 22, c(1, 9))
)

found <- list(
  tables = lapply(tables, as.list), ratios = list(estimate = ratios$ratio, std_error = ratios$SE),
  delta = delta, one_sided = one_sided, inverses = inverses
)
jsonlite::write_json(found, "answers.json", digits = I(15), auto_unbox = TRUE, null = "null")
