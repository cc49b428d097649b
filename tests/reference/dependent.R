# Writes dependent.json: clusters, case weights and survey weights, on R's own tables.
# Run from this folder: Rscript dependent.R   (needs MASS, sandwich, clubSandwich, survey, jsonlite)
library(MASS)
library(survey)
data(api)

chicks <- with(ChickWeight, data.frame(weight, Time, Chick = as.character(Chick), Diet = paste0("d", Diet)))
fit <- lm(weight ~ Time * Diet, chicks)
jackknife <- clubSandwich::vcovCR(fit, chicks$Chick, type = "CR3")
contrast <- rbind(c(0, 1, 0, 0, 0, 0.25, 0.25, 0.25))
satterthwaite <- list(
  df = clubSandwich::coef_test(fit, jackknife, test = "Satterthwaite")$df_Satt,
  contrast = clubSandwich::linear_contrast(fit, jackknife, contrast)$df
)

data(PetersenCL, package = "sandwich")
firms <- subset(PetersenCL, firm <= 40)
two_way <- sandwich::vcovCL(lm(y ~ x, firms), ~ firm + year, type = "HC3", cadjust = FALSE)

counts <- transform(stackloss, n = rep(c(1, 4, 2), 7))
k <- 1.345 * 0.6745 / qnorm(0.75) # rlm divides the MAD by 0.6745
cases <- rlm(stack.loss ~ Air.Flow + Water.Temp, counts, weights = n, wt.method = "case", k = k,
             acc = 1e-14, maxit = 5000)

surveyed <- function(table, ids) {
  design <- svydesign(ids, weights = ~pw, data = table)
  linearised <- svyglm(api00 ~ ell + meals + mobility, design)
  replicated <- svyglm(api00 ~ ell + meals + mobility, as.svrepdesign(design, "JK1", mse = TRUE))
  list(table = as.list(table[c("api00", "ell", "meals", "mobility", "pw", "dnum")]),
       coef = unname(coef(linearised)), jackknife_se = unname(SE(replicated)))
}

jsonlite::write_json(list(
  chicks = as.list(chicks), satterthwaite = satterthwaite,
  firms = as.list(firms), two_way = unname(two_way),
  counts = as.list(counts), cases = list(coef = unname(coef(cases)), threshold = k * cases$s),
  by_row = surveyed(apistrat, ~1), by_district = surveyed(apiclus2, ~dnum)
), "dependent.json", digits = I(15), auto_unbox = TRUE)
