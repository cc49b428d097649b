# limma's p-values for the probes of ../reference/limma.json, with the first made nearly constant.
# Run in this folder: Rscript limma_floor.R. A later limma than 3.54 may need legacy = TRUE.
library(limma)
given <- jsonlite::fromJSON("../reference/limma.json")
X <- model.matrix(~ g + age, as.data.frame(given$data))
y <- t(given$y)
y[1, ] <- 5 + 1e-7 * y[1, ]
holes <- y
holes[given$missing + 1] <- NA
p <- function(y) eBayes(lmFit(y, X))$p.value[, 2]
found <- list(whole = p(y), holes = p(holes), version = as.character(packageVersion("limma")))
writeLines(jsonlite::toJSON(found, digits = I(10), auto_unbox = TRUE), "limma_floor.json")
