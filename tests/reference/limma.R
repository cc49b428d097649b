# limma's moderated tests of 60 probes of the ALL arrays (Chiaretti et al. 2004; Artistic-2.0).
# Run in this folder: Rscript limma.R
library(limma)
data(ALL, package = "ALL")
samples <- Biobase::pData(ALL)
rows <- unlist(Map(function(kind, count) head(which(samples$mol.biol == kind & !is.na(samples$age)), count),
                   c("ALL1/AF4", "BCR/ABL", "NEG"), c(3, 4, 5)))
data <- data.frame(g = rep(c("a", "b", "c"), c(3, 4, 5)), age = samples$age[rows],
                   pair = rep(1:6, each = 2), after = rep(0:1, 6), w = 1 + 1:12 %% 3)
y <- round(Biobase::exprs(ALL)[seq(1, by = 200, length.out = 60), rows], 3)
holes <- y
holes[seq(5, length(y), by = 19)] <- NA

tests <- function(fit, column) {
  fit <- eBayes(fit)
  table <- topTable(fit, column, Inf, sort.by = "none", confint = length(column) == 1)
  kept <- intersect(c("logFC", "CI.L", "t", "F", "P.Value", "adj.P.Val"), names(table))
  as.list(table[kept])
}
X <- model.matrix(~ g + age, data)
even <- t(scale(lm.fit(X, t(y))$residuals)) * (1 + 1:60 / 600) + outer(1:60 / 30, X[, 2])
even <- round(even, 3)  # variances so alike that the prior has infinite df
found <- list(
  data = as.list(data), y = unname(t(y)), even = unname(t(even)), missing = which(is.na(holes)) - 1,
  plain = tests(lmFit(y, X), 2),
  term = tests(lmFit(y, X), 2:3),
  contrast = tests(contrasts.fit(lmFit(y, X), c(0, -1, 1, 0)), 1),
  weighted = tests(lmFit(y, X, weights = data$w), 2),
  holes = tests(lmFit(holes, X), 2),
  alike = tests(lmFit(even, X), 2),
  paired = tests(lmFit(y, model.matrix(~ after + factor(pair), data)), 2),
  version = as.character(packageVersion("limma"))
)
writeLines(jsonlite::toJSON(found, digits = I(10), auto_unbox = TRUE), "limma.json")
