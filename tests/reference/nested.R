# Writes nested.json: the marginal means of emmeans where factors are nested.
# Run from this folder: Rscript nested.R   (needs emmeans and jsonlite)
library(emmeans)

two <- data.frame(
  grp = rep(c("p", "q"), c(8, 12)), sub = rep(letters[1:5], each = 4),
  y = c(1.35, 1.82, 1.33, -0.3, 2.91, 2.45, 1.46, 2.58, 5.36, 5.29, 5.03, 5.55, 5.26, 5.84, 5.52, 6.6,
        9.04, 8.71, 8.22, 8.74)
)
set.seed(1)
# Classes in schools in towns. "room" numbers the classes anew in each school.
school <- rep(1:7, c(2, 3, 1, 2, 4, 2, 3))
classes <- data.frame(
  town = c("u", "u", "v", "v", "v", "v", "w")[school], school = paste0("s", school),
  class = sprintf("c%02d", seq_along(school)), room = paste0("r", sequence(table(school)))
)
three <- classes[rep(seq_along(school), sample(4:7, length(school), TRUE)), ]
three <- transform(three, arm = rep_len(c("new", "old"), nrow(three)), x = round(rnorm(nrow(three)), 2))
three$y <- round(three$x + as.integer(factor(three$class)) %% 5 + rnorm(nrow(three)), 2)
tables <- list(two = two, three = three, holed = subset(three, !(town == "u" & arm == "old")))

cases <- list(
  c("two", "y ~ grp/sub", "grp"),
  c("two", "y ~ grp + sub", "grp"),
  c("three", "y ~ town/school/class", "town"),
  c("three", "y ~ town/school/class + arm + x", "arm"),
  c("three", "y ~ town/school/class + x", "school"),
  c("three", "y ~ town + school + class + x", "town"),
  c("three", "y ~ school/room + arm", "school"),
  c("three", "y ~ school/room + arm", "arm"),
  c("three", "y ~ town/school * arm", "arm"),
  c("three", "y ~ town/school * x", "town"),
  c("holed", "y ~ town/arm", "town"),
  c("holed", "y ~ town * arm", "town")
)
answers <- lapply(cases, function(case) {
  fit <- lm(as.formula(case[2]), tables[[case[1]]])
  found <- summary(suppressMessages(emmeans(fit, case[3])))
  found <- found[order(found[[case[3]]]), ]
  list(table = case[1], formula = case[2], factor = case[3], levels = as.character(found[[case[3]]]),
       estimate = found$emmean, std_error = found$SE)
})
jsonlite::write_json(list(tables = lapply(tables, as.list), cases = answers), "nested.json",
                     digits = I(15), auto_unbox = TRUE, na = "null")
