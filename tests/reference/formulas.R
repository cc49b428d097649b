# Writes what R's lm() makes of many formulas, for tests/design/test_against_r.py.
# Run in this directory: Rscript formulas.R    (needs the packages splines and jsonlite)
#
# The tables in formulas_data/ come from R's package "datasets", whose help pages cite:
#   stackloss    Brownlee (1960)
#   mtcars       Motor Trend (1974), through Henderson and Velleman (1981)
#   airquality   New York State Department of Conservation and National Weather Service (1973)
#   iris         Anderson (1935) and Fisher (1936)
#   warpbreaks   Tippett (1950)
#   ToothGrowth  Crampton (1947), through Bliss (1952)
#   trees        Ryan, Joiner and Ryan (1976)
#   npk          Venables and Ripley (2002)

library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))

# Each case is a formula, or a list of a formula and a subset or the name of a column of weights.
cases <- list(
  stackloss = list(
    "stack.loss ~ .",
    "log(Air.Flow) ~ .",
    "stack.loss ~ .^2",
    "stack.loss - Water.Temp ~ .",
    "stack.loss / Air.Flow ~ Acid.Conc.",
    "stack.loss^2 ~ Air.Flow + I(Air.Flow^2)",
    "sqrt(stack.loss) ~ I(-Water.Temp^2 + 1) + I(2^-Air.Flow^0.5 * 100)",
    "stack.loss ~ 1",
    "stack.loss ~ . - 1",
    "stack.loss ~ Air.Flow + I(2 * Air.Flow) + Water.Temp",
    "stack.loss ~ Air.Flow + offset(Water.Temp) + offset(-log(Acid.Conc.))",
    "stack.loss ~ I(Air.Flow %% 7) + I(-Acid.Conc. %/% 4) + I(Water.Temp**2)"
  ),
  mtcars = list(
    "mpg ~ . - disp - drat",
    "mpg ~ wt * factor(cyl)",
    "mpg ~ as.factor(cyl) + hp:as.factor(cyl)",
    "mpg ~ factor(cyl) * factor(gear)",
    "mpg ~ relevel(factor(cyl), ref = '6') + relevel(factor(gear), 3)",
    "mpg ~ factor(cyl, levels = c(8, 4, 6), labels = c('v8', 'four', 'six'))",
    "mpg ~ factor(gear, levels = 3:4) + wt",
    "mpg ~ ordered(cyl) + wt",
    "mpg ~ (wt + hp + qsec)^3",
    "mpg ~ (wt + hp + qsec)^2 - hp:wt",
    "mpg ~ (wt > 3) + I(hp > 100 & qsec < 18)",
    "mpg ~ 0 + (wt > 3) + I(!am | gear == 5)",
    "mpg ~ I(carb %in% c(1, 2)) + I(gear %in% 4:5) * wt",
    "mpg ~ ifelse(wt > 3, wt - 3, 0) + ifelse(am == 1, 'manual', 'auto')",
    "mpg ~ log(hp, 2) + log(wt, base = 3) + log1p(carb) + abs(drat - 3.5) + exp(-wt)",
    "mpg ~ pmax(wt - 3, 0) + pmin(hp, 150) + round(qsec) + floor(drat) + sin(pi * wt)",
    "mpg ~ round(drat, 1) + round(wt, 2) + round(qsec, digits = 1) + round(hp, -1)",
    "mpg ~ I(ordered(gear, levels = 3:5) > '3') + I(as.character(cyl) >= '6')",
    "mpg ~ poly(hp, 2, raw = TRUE) + poly(wt, deg = 3)",
    "mpg ~ poly(wt, 2) * factor(am)",
    "mpg ~ scale(wt) * scale(hp, scale = FALSE) + scale(qsec, center = FALSE)",
    "mpg ~ wt:hp + wt:factor(am)",
    "mpg ~ cbind(wt, hp) + as.numeric(am == 1)",
    list("mpg ~ wt + factor(am)", weights = "carb"),
    list("mpg ~ wt + hp", weights = "vs"),
    list("mpg ~ factor(cyl) + wt", subset = "cyl != 4 & wt < 5.3")
  ),
  airquality = list(
    "Ozone ~ .",
    "Ozone ~ . - Solar.R",
    "log(Ozone) ~ scale(Solar.R) + Wind",
    "Temp ~ poly(Solar.R, 2, raw = T) + I(Ozone > 30)",
    "Ozone ~ poly(Temp, 4) + poly(Wind, 2)",
    "Ozone ~ ns(Solar.R, df = 4) + ns(Temp, 1)",
    "Ozone ~ splines::ns(Wind, knots = c(8, 12), Boundary.knots = c(5, 15))",
    "Ozone ~ ns(Temp, 3, intercept = TRUE) - 1",
    "Ozone ~ bs(Solar.R, df = 5) + bs(Wind)",
    "Ozone ~ bs(Wind, degree = 1, knots = 10, Boundary.knots = c(4, 16))",
    "Ozone ~ bs(Temp, df = 4, degree = 2, intercept = TRUE) + 0",
    "Ozone ~ cut(Solar.R, c(0, 100, 200, 300)) + Wind",
    "Ozone ~ cut(Temp, c(-Inf, 70, 80, Inf), right = FALSE, labels = c('cool', 'warm', 'hot'))",
    "Ozone ~ cut(Day, seq(1, 31, by = 10), include.lowest = TRUE)",
    "Ozone ~ cut(Temp, c(50, 70, 80, 100), labels = FALSE)",
    "Temp ~ is.na(Ozone) + ifelse(is.na(Solar.R), 0, Solar.R)",
    "Temp ~ I(Ozone > 50 | Wind < 10) + I(Solar.R > 100 & Month > 6)",
    "Temp ~ I(Ozone %in% c(13, 14, 16, 18, 23)) + Wind",
    "Temp ~ Wind + offset(Solar.R / 100)",
    "Ozone ~ factor(Month) / Temp",
    list("Temp ~ Wind", weights = "Solar.R"),
    list("Temp ~ ns(Wind, 3) + scale(Day)", subset = "Ozone > 20")
  ),
  iris = list(
    "Sepal.Length ~ .",
    "Sepal.Length ~ Species * (Petal.Length + Petal.Width)",
    "Sepal.Length ~ 0 + Petal.Length:Species + Species",
    "Sepal.Length ~ Petal.Length %in% Species",
    "Sepal.Length ~ relevel(Species, 'virginica') + I(Species == 'setosa'):Sepal.Width",
    "Sepal.Length ~ C(Species, contr.sum) * Sepal.Width",
    "Sepal.Length ~ Species:ns(Sepal.Width, 2)",
    "(Sepal.Length > 6) ~ Petal.Width"
  ),
  warpbreaks = list(
    "breaks ~ wool * tension",
    "breaks ~ wool:tension",
    "breaks ~ wool:tension - 1",
    "breaks ~ tension + wool:tension",
    "breaks ~ wool + tension %in% wool",
    "breaks ~ interaction(wool, tension)",
    "breaks ~ C(tension, helmert) + C(wool, contr.SAS)",
    "breaks ~ C(tension, contr.treatment(3, base = 2))",
    list("breaks ~ wool * tension", subset = "!(wool == 'B' & tension == 'L')")
  ),
  ToothGrowth = list(
    "len ~ supp * factor(dose)",
    "len ~ supp / log2(dose) - 1",
    "len ~ factor(dose, ordered = TRUE) * supp"
  ),
  trees = list(
    "log(Volume) ~ log(Girth) + offset(log(Height))",
    "Volume^(1/3) ~ Girth + Height",
    "Volume ~ I(Girth^2 * Height) + 0"
  ),
  npk = list(
    "yield ~ factor(block) + factor(N) * factor(P) * factor(K)",
    "yield ~ (N + P + K)^2 + factor(block)"
  )
)

# R's predict() recomputes these on the new data, where robustm keeps what the fit learnt.
# So they are compared on the fitted rows alone.
fit_only <- list(
  mtcars = list(
    "mpg ~ I(wt - mean(wt)) + I((hp - median(hp))^2 / sd(hp)) + I(disp / max(disp))",
    "mpg ~ cut(wt, 3) + cut(hp, quantile(hp), include.lowest = TRUE)",
    "mpg ~ as.numeric(factor(carb)) + I(wt - mean(wt[am == 1]))"
  )
)

tables <- sapply(names(cases), simplify = FALSE, function(name) {
  path <- file.path("formulas_data", paste0(name, ".csv"))
  write.csv(get(name), path, row.names = FALSE, quote = FALSE)
  read.csv(path, stringsAsFactors = TRUE)
})

run <- function(case, name, predicts) {
  case <- as.list(case)
  held_out <- seq_len(nrow(tables[[name]])) %% 6 == 0
  data <- tables[[name]][!held_out, ]
  new <- tables[[name]][held_out, ]
  arguments <- list(as.formula(case[[1]]), data = quote(data))
  if (!is.null(case$subset)) arguments$subset <- str2lang(case$subset)
  if (!is.null(case$weights)) arguments$weights <- as.name(case$weights)
  fit <- suppressWarnings(do.call(lm, arguments))
  if (!is.null(case$subset)) new <- new[which(eval(arguments$subset, new)), ]
  used <- if (is.null(weights(fit))) TRUE else weights(fit) > 0
  list(
    table = name, formula = case[[1]], subset = case$subset, weights = case$weights,
    rows = I(as.integer(names(fitted(fit))[used]) - 1), rank = fit$rank,
    fitted = I(unname(fitted(fit))[used]), names = I(names(coef(fit))),
    coefficients = I(unname(coef(fit))), errors = I(unname(sqrt(diag(vcov(fit))))),
    new_rows = if (predicts) I(as.integer(rownames(new)) - 1),
    predictions = if (predicts) I(unname(suppressWarnings(predict(fit, new))))
  )
}

run_all <- function(groups, predicts) {
  do.call(c, lapply(names(groups), function(n) lapply(groups[[n]], run, n, predicts)))
}

# Random formulas try the algebra. Each column of their matrix is reduced to one weighted sum.
random_terms <- function(depth) {
  if (depth == 0) {
    return(sample(c("wt", "drat", "factor(cyl)", "factor(am)", "poly(hp, 2)", "(qsec > 18)"), 1))
  }
  left <- random_terms(depth - 1)
  right <- random_terms(sample(depth, 1) - 1)
  switch(sample(4, 1, prob = c(4, 4, 1, 1)),
    paste(left, sample(c("+", "+", "*", "/", ":", "%in%"), 1), right),
    paste0("(", left, " ", sample(c("+", "*", ":"), 1), " ", right, ")"),
    paste0("(", left, " + ", right, " + carb)^2"),
    paste0("(vs + ", left, " - (", right, "))")
  )
}

random_matrix <- function(i) {
  formula <- paste0("mpg ~ ", random_terms(1 + i %% 3), sample(c("", "", " - 1", " + 0"), 1))
  columns <- model.matrix(as.formula(formula), tables$mtcars)
  list(formula = formula, sums = I(as.vector(sin(seq_len(nrow(columns))) %*% columns)))
}

as_lines <- function(records) {
  paste(collapse = ",\n", vapply(
    records, jsonlite::toJSON, "",
    auto_unbox = TRUE, digits = I(12), na = "null", null = "null"
  ))
}

set.seed(1)
writeLines(con = "formulas.json", c(
  '{"fits": [', as_lines(c(run_all(cases, TRUE), run_all(fit_only, FALSE))),
  '], "matrices": [', as_lines(lapply(1:150, random_matrix)), "]}"
))
