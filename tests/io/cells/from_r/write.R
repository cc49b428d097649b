# Writes the files in this folder; run it here with Rscript.
trial <- data.frame(
  region = c("NA", NA, "say \"hi\", then; go", "EU"),
  y = c(1.5, NA, 1e5, -0.001),
  n = c(1L, 2L, NA, 4L),
  done = c(TRUE, NA, FALSE, TRUE),
  day = as.Date(c("2024-01-02", "2024-02-29", NA, "2024-12-31")),
  row.names = c("Mazda RX4", "NA", "007", "d")
)
write.csv(trial, "write_csv.csv")
write.csv2(trial, "write_csv2.csv")
write.table(trial, "write_table.txt")
write.table(trial, "write_table_tabs.txt", sep = "\t")
write.table(trial, "write_table_commas.txt", sep = ",")
write.table(trial, "write_table_decimal_comma.txt", dec = ",")
