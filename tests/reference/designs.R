# Writes designs.json and designs_data: the stratified jackknife of survey, and fixest's sunab().
# Run from this folder: Rscript designs.R   (needs survey, fixest and jsonlite)
# nhanes and api come with survey, and base_stagg with fixest.
library(survey)
library(fixest)
data(api)
data(nhanes)
data(base_stagg)
dir.create("designs_data", showWarnings = FALSE)
stored <- function(table, name) {
  write.csv(table, xzfile(file.path("designs_data", paste0(name, ".csv.xz"))), row.names = FALSE)
  read.csv(file.path("designs_data", paste0(name, ".csv.xz")))
}

set.seed(1)
schools <- c("api00", "ell", "meals", "enroll", "stype")
districts <- unique(apipop[c("dnum", "cnum")])
districts <- transform(districts[!duplicated(districts$dnum), ], h = cnum %% 6)
districts$N <- ave(districts$h, districts$h, FUN = length)
districts$n <- 3 + 2 * districts$h
districts <- districts[ave(runif(nrow(districts)), districts$h, FUN = rank) <= districts$n, ]
tables <- list(
  nhanes = stored(nhanes[c("SDMVPSU", "SDMVSTRA", "WTMEC2YR", "HI_CHOL", "agecat", "RIAGENDR")], "nhanes"),
  apistrat = stored(apistrat[c(schools, "pw", "fpc")], "apistrat"),
  districts = stored(transform(merge(apipop[c(schools, "dnum")], districts), w = N / n), "districts")
)
surveyed <- function(table, formula, strata, weights, groups = NULL, fpc = NULL, subset = NULL) {
  named <- function(x) if (is.null(x)) NULL else reformulate(x)
  design <- svydesign(if (is.null(groups)) ~1 else named(groups), strata = named(strata), fpc = named(fpc),
                      weights = named(weights), data = tables[[table]], nest = TRUE)
  replicated <- as.svrepdesign(design, "JKn")
  if (!is.null(subset)) replicated <- replicated[eval(str2lang(subset), tables[[table]]), ]
  fit <- svyglm(as.formula(formula), replicated)
  options <- list(strata = strata, sampling_weights = weights, groups = groups, fpc = fpc, subset = subset)
  list(table = table, formula = formula, options = Filter(Negate(is.null), options),
       params = I(unname(coef(fit))), bse = I(unname(SE(fit))), df = degf(design))
}
surveys <- list(
  surveyed("nhanes", "HI_CHOL ~ agecat + RIAGENDR", "SDMVSTRA", "WTMEC2YR", "SDMVPSU"),
  surveyed("apistrat", "enroll ~ 1", "stype", "pw", fpc = "fpc"),
  surveyed("apistrat", "api00 ~ ell + meals", "stype", "pw"),
  surveyed("apistrat", "api00 ~ ell + meals", "stype", "pw", fpc = "fpc", subset = "meals > 40"),
  surveyed("districts", "api00 ~ ell + enroll", "h", "w", "dnum", "N"),
  surveyed("districts", "api00 ~ ell + stype", "h", "w", "dnum", "N", "meals < 25")
)

panel <- transform(base_stagg, w = 1 + id %% 3 + year / 10, kept = runif(nrow(base_stagg)) < 0.8)
panel <- stored(panel[c("id", "year", "year_treated", "x1", "y", "w", "kept")], "base_stagg")
staggered <- function(formula, weights = NULL, subset = NULL) {
  rows <- if (is.null(subset)) panel else panel[panel[[subset]], ]
  fit <- feols(as.formula(formula), rows, weights = if (is.null(weights)) rep(1, nrow(rows)) else rows[[weights]],
               fixef.tol = 1e-11)
  by <- function(what) as.list(coef(summary(fit, agg = what)))
  list(formula = formula, options = Filter(Negate(is.null), list(weights = weights, subset = subset)),
       period = as.list(coef(fit)), att = by("att"), cohort = by("cohort"))
}
events <- list(
  staggered("y ~ sunab(year_treated, year) | id + year"),
  staggered("y ~ x1 + sunab(year_treated, year) | id + year", subset = "kept"),
  staggered("y ~ sunab(year_treated, year, ref.p = c(-2, -1)) + x1 | id + year", "w", "kept")
)
jsonlite::write_json(list(surveys = surveys, events = events), "designs.json", digits = I(12), auto_unbox = TRUE)
