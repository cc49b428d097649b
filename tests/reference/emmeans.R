# Writes emmeans.json: marginal means, comparisons and trends on R's own public-domain tables.
# Run from this folder: Rscript emmeans.R   (needs emmeans and jsonlite)
library(emmeans)
library(splines)

as_text <- function(table) {
  table <- as.data.frame(table)
  table[] <- lapply(table, function(x) if (is.factor(x)) as.character(x) else x)
  table
}
breaks <- as_text(warpbreaks)
tables <- list(
  breaks = breaks,
  uneven_breaks = breaks[-c(1:4, 20, 33:37, 50), ],
  holed_breaks = subset(breaks, !(wool == "B" & tension == "L")),
  teeth = as_text(ToothGrowth)[-c(3, 5, 8, 41), ],
  cars = transform(mtcars, w = 1 / wt),
  air = na.omit(airquality),
  feeds = as_text(chickwts),
  peas = as_text(npk)[-c(2, 11), ],
  iris = as_text(iris)[-(60:85), ]
)

# table, formula, the factor compared, the factor within which, and a number for trends
model <- function(table, formula, factor, by = NULL, trend = NULL, at = list(), weights = NULL) {
  list(table = table, formula = formula, factor = factor, by = by, trend = trend, at = at, weights = weights)
}
models <- list(
  model("breaks", "breaks ~ wool + tension", "tension"),
  model("uneven_breaks", "breaks ~ wool * tension", "tension"),
  model("uneven_breaks", "log(breaks) ~ wool * tension", "tension", by = "wool"),
  model("uneven_breaks", "breaks ~ 0 + wool / tension", "wool", by = "tension"),
  model("holed_breaks", "breaks ~ wool * tension", "tension", by = "wool"),
  model("holed_breaks", "breaks ~ wool * tension", "tension"),
  model("teeth", "len ~ supp * factor(dose)", "dose", by = "supp"),
  model("teeth", "len ~ supp * log(dose)", "supp", trend = "dose", at = list(dose = 1.5)),
  model("cars", "mpg ~ factor(cyl) * wt + am + hp + I(hp^2)", "cyl", trend = "hp"),
  model("cars", "mpg ~ ordered(gear) + poly(disp, 2) + factor(vs)", "gear", trend = "disp", weights = "w"),
  # The offset is linear, as emmeans 1.8.4 (and no version before it) averages a curved one.
  model("cars", "mpg ~ factor(cyl) + qsec + offset(-3 * wt)", "cyl"),
  model("air", "Ozone ~ factor(Month) + ns(Temp, 3) + Wind * Solar.R", "Month", trend = "Wind"),
  model("feeds", "weight ~ feed", "feed"),
  model("peas", "yield ~ factor(block) + factor(N) * factor(K) + factor(P)", "block"),
  model("iris", "Sepal.Length ~ Species * bs(Sepal.Width, degree = 2)", "Species", trend = "Sepal.Width")
)

numbers <- function(grid, labels, ...) {
  found <- summary(grid, infer = TRUE, ...)
  c(
    lapply(found[labels], as.character),
    list(estimate = found[[attr(found, "estName")]], std_error = found$SE, p_value = found$p.value,
         conf_low = found$lower.CL, conf_high = found$upper.CL)
  )
}

answers <- function(m) {
  data <- tables[[m$table]]
  given <- if (is.null(m$weights)) NULL else data[[m$weights]]
  fit <- do.call(lm, list(as.formula(m$formula), data = data, weights = given))
  means <- suppressMessages(emmeans(fit, m$factor, by = m$by, at = m$at, nesting = NULL))
  adjusted <- lapply(c(tukey = "tukey", holm = "holm", bonferroni = "bonferroni", fdr_bh = "BH"), function(a) {
    numbers(contrast(means, "revpairwise"), m$by, adjust = a)
  })
  trends <- if (!is.null(m$trend)) {
    numbers(emtrends(fit, m$factor, var = m$trend, at = m$at, delta.var = 1e-7), m$factor)
  }
  c(m, list(means = numbers(means, c(m$factor, m$by)), pairs = adjusted, trends = trends))
}

nested <- lapply(c("mpg ~ wt", "mpg ~ wt + factor(cyl)", "mpg ~ wt * factor(cyl) + hp"), lm, data = mtcars)
found <- list(
  tables = lapply(tables, as.list), models = lapply(models, answers),
  nested = as.list(do.call(anova, nested)[-1, c("Df", "F", "Pr(>F)")])
)
jsonlite::write_json(found, "emmeans.json", digits = I(15), auto_unbox = TRUE, na = "null", null = "null")
