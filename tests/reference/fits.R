# Writes fits.json: what R computes on its own public-domain tables.
# Run from this folder: Rscript fits.R   (needs MASS, sandwich, car and jsonlite)
library(MASS)

tables <- list(
  stackloss = stackloss,
  cars = transform(mtcars, cyl = paste0("c", cyl), am = paste0("a", am), w = 1 / wt),
  air = transform(airquality, Month = paste0("m", Month)),
  chicks = transform(as.data.frame(ChickWeight), Chick = as.character(Chick), Diet = paste0("d", Diet))
)
formulas <- c(
  stackloss = "stack.loss ~ .",
  cars = "mpg ~ hp + cyl * am",
  air = "Ozone ~ Solar.R + Wind + Temp + Month",
  chicks = "weight ~ Time * Diet"
)

# rlm divides the MAD by 0.6745; this k undoes that rounding of qnorm(0.75).
k <- 1.345 * 0.6745 / qnorm(0.75)
huber <- function(...) {
  fit <- rlm(..., k = k, acc = 1e-14, maxit = 5000)
  stopifnot(fit$converged)
  list(coef = unname(coef(fit)), threshold = k * fit$s, weights = unname(fit$w),
       se = unname(coef(summary(fit))[, 2]))
}

squares <- function(fit, new) {
  f <- summary(fit)$fstatistic
  by_term <- head(car::Anova(fit), -1)
  list(
    table = unname(coef(summary(fit))), interval = unname(confint(fit, level = 0.9)),
    sigma = sigma(fit), r_squared = summary(fit)$r.squared, f = unname(f[1]),
    hc3 = unname(sandwich::vcovHC(fit, type = "HC3")),
    anova_hc3 = head(car::Anova(fit, white.adjust = "hc3"), -1)$F,
    hat = unname(hatvalues(fit)), cooks = unname(cooks.distance(fit)),
    loo = unname(rstandard(fit, type = "predictive") / sqrt(if (is.null(weights(fit))) 1 else weights(fit))),
    confidence = unname(predict(fit, new, interval = "confidence")),
    anova = list(df = by_term$Df, f = by_term$`F value`, p = by_term$`Pr(>F)`)
  )
}

cases <- lapply(names(tables), function(name) {
  data <- tables[[name]]
  formula <- as.formula(formulas[[name]])
  list(name = name, formula = formulas[[name]], data = as.list(data),
       rlm = huber(formula, data), lm = squares(lm(formula, data), head(data, 7)))
})

cars <- tables$cars
nested <- anova(lm(mpg ~ hp, cars), lm(mpg ~ hp + cyl * am, cars))
chicks <- tables$chicks
whole <- lm(weight ~ Time * Diet, chicks)
# The jackknife by brute force: refit without each chick.
shifts <- sapply(unique(chicks$Chick), function(chick)
  coef(lm(weight ~ Time * Diet, chicks[chicks$Chick != chick, ])) - coef(whole))

jsonlite::write_json(list(
  version = R.version.string,
  cases = cases,
  weighted = list(
    rlm = with(cars, huber(cbind(1, hp, qsec), mpg, weights = w, wt.method = "inv.var")),
    lm = squares(lm(mpg ~ hp + qsec, cars, weights = w), head(cars, 7))
  ),
  nested = list(f = nested$F[2], p = nested$`Pr(>F)`[2], df = nested$Df[2]),
  jackknife = unname(tcrossprod(shifts) * (ncol(shifts) - 1) / ncol(shifts))
), "fits.json", digits = NA, auto_unbox = TRUE, na = "null")
