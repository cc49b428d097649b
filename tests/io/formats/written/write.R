# Writes the files of this folder that come from R. Run here: Rscript write.R
library(haven)

trial <- data.frame(
  y = c(1.5, NA, 1e5, -0.001),
  n = c(1L, 2L, NA, 4L),
  dose = factor(c("low", "high", NA, "mid"), c("mid", "low", "high", "unused")),
  grade = ordered(c("b", "a", "b", "c"), c("c", "b", "a")),
  region = c("NA", NA, "Z\u00fcrich", "EU"),
  done = c(TRUE, NA, FALSE, TRUE),
  day = as.Date(c("2024-01-02", "1960-02-29", NA, "2024-12-31")),
  at = as.POSIXct(c("2024-01-02 08:30", NA, "2024-07-01 12:00", "2024-07-01 00:00"), "Europe/Berlin"),
  took = as.difftime(c(90, 30, NA, 2160), units = "mins"),
  row.names = c("Mazda RX4", "NA", "007", "d")
)
saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_version2.rds", version = 2, compress = "xz")
saveRDS(trial, "trial_ascii.rds", ascii = TRUE, compress = FALSE)
model <- lm(mpg ~ wt, mtcars[1:4, ])
double <- function(x) 2 * x
save(model, double, trial, file = "one_table.RData", compress = "bzip2")
women <- women
save(trial, women, file = "two_tables.RData")
saveRDS(model, "model.rds")

odd <- data.frame(x = 1:3, x = 4:6, check.names = FALSE)
odd$id <- bit64::as.integer64(c("1500000000000000001", NA, "1500000000000000002"))
odd$code <- as.character(c(100000L, NA, 7L))
odd$share <- as.character(c(0.1 + 0.2, NA, 2))
odd$z <- scale(c(1, 2, 3))
odd$pair <- cbind(a = 1:3, b = 7:9)
odd$parts <- list(1, 1:2, NULL)
odd$gap <- addNA(factor(c("a", NA, "b")))
odd$town <- iconv(c("Z\u00fcrich", "a", "b"), "UTF-8", "latin1")
saveRDS(odd, "odd.rds")
saveRDS(data.table::as.data.table(women), "data_table.rds")
saveRDS(as.matrix(women), "matrix.rds")

survey <- tibble::tibble(
  income = labelled_spss(c(1200, -99, 950.5, -8), c(refused = -99), na_range = c(-99, -1),
                         label = "Monthly income"),
  agree = labelled_spss(c(3, 1, 9, 2), c(never = 1, sometimes = 2, always = 3, unsure = 9),
                        na_values = 9),
  scale = labelled(c(1, 2, 5, 4), c(worst = 1, best = 5)),
  sex = labelled_spss(c("m", "f", "x", "f"), c(male = "m", female = "f"), na_values = "x"),
  note = c("Z\u00fcrich", "", "NA", "b"),
  day = trial$day,
  took = hms::hms(c(5400, 1800, NA, 129600))
)
write_sav(survey, "survey.sav")
write_sav(survey, "survey.zsav", compress = "zsav")
saveRDS(survey, "survey.rds")

plain <- tibble::tibble(
  income = labelled(c(1200, tagged_na("A"), 950.5, NA), label = "Monthly income"),
  note = survey$note, day = survey$day, took = survey$took
)
write_xpt(plain, "plain5.xpt", version = 5)
write_xpt(plain, "plain8.xpt", version = 8)
write_sas(plain, "plain.sas7bdat")
jsonlite::write_json(trial[c("y", "n", "region", "done", "day")], "trial.json")

# R keeps these in short form only until their elements are first used.
saveRDS(data.frame(a = 10:1, b = 20:11), "descending.rds")
sequences <- data.frame(across = 1:-2, large = 3000000003:3000000000, up = -1:2, text = as.character(4:1))
sequences$day <- structure(3:0, class = "Date")
attr(sequences, "row.names") <- 14:11
pair <- data.frame(a = 2:1)
save(sequences, pair, file = "sequences.RData")

spans <- data.frame(n = I(1:3))
spans$period <- lubridate::hms(c("1:30:00", NA, "36:00:07.5"), quiet = TRUE)
spans$days <- lubridate::days(c(2, NA, -1))
spans$duration <- lubridate::dminutes(c(90, NA, 1))
spans$clock <- data.table::as.ITime(c("01:30:00", NA, "23:00:00"))
spans$series <- ts(c(1, 2, 3))
saveRDS(spans, "spans.rds")
classes <- data.frame(n = 1:2)
classes$age <- lubridate::years(1:2) + lubridate::period(6, "months")
classes$stay <- lubridate::interval(as.Date("2024-01-01"), as.Date(c("2024-01-02", "2024-01-03")))
classes$mode <- as.octmode(8:9)
classes$own <- structure(c(1.5, 2), class = c("tenths", "numeric"))
saveRDS(classes, "classes.rds")

logistic <- glm(am ~ wt, binomial, mtcars[c("am", "wt")])
save(logistic, women, file = "with_glm.RData", compress = "xz")
bytes <- as.raw(1:3)
save(bytes, women, file = "with_bytes.RData")

marked <- function(text, code_page) `Encoding<-`(iconv(text, "UTF-8", code_page), "latin1")
prices <- data.frame(marked(c("5 \u20ac", "\u0160koda"), "CP1252"), factor(marked("\u0153uf", "CP1252")))
saveRDS(setNames(prices, c("price", "food")), "cp1252.rds")
moscow <- marked("\u041c\u043e\u0441\u043a\u0432\u0430", "CP1251")
saveRDS(data.frame(town = moscow, again = moscow, other = "Z\u00fcrich"), "cp1251.rds")
