# Writes the files in this folder: one made-up table, as R and haven save it. Run it here with Rscript.
library(haven)
d <- data.frame(
  y = c(0L, 1L, NA, 1L), x = c(1.5, NA, 3, 4), land = c("NA", "Côte", NA, "DE"),
  size = factor(c("small", "large", NA, "small"), levels = c("small", "large")),
  day = as.Date(c("2024-01-05", NA, "1959-03-01", "2024-12-31")),
  at = as.POSIXct(c("2024-01-05 10:30:00", NA, "2024-07-01 00:00:01", "2024-12-31 23:59:59"), tz = "UTC")
)
write.csv(d, "write.csv"); write.csv2(d, "write.csv2"); write.table(d, "write.table")
write.table(d, "write.tsv", sep = "\t"); write.table(d, "commas.table", sep = ",")

stata <- d
stata$sex <- labelled(c(2, 1, tagged_na("a"), 2), c(male = 1, female = 2, refused = tagged_na("a")))
write_dta(stata, "haven.dta")

spss <- d
spss$sex <- labelled_spss(c(2, 1, 9, 2), c(male = 1, female = 2, refused = 9), na_values = 9)
spss$score <- labelled_spss(c(1, -8, -9, 3), na_range = c(-9, -1))
spss$clock <- hms::hms(c(60, 3600, NA, 86399))
write_sav(spss, "haven.zsav", compress = "zsav")

sas <- d[names(d) != "size"]
sas$score <- c(1, tagged_na("A"), NA, 3)
sas$clock <- spss$clock
write_xpt(sas, "haven.xpt", version = 5, name = "D"); write_sas(sas, "haven.sas7bdat"); system("gzip -9nf haven.sas7bdat")

r <- spss
r$stay <- as.difftime(c(1, 2, NA, 4.5), units = "days")
r$local <- as.POSIXct("2024-01-05 10:30:00", tz = "America/New_York")
r$id <- 1:4; r$code <- as.character(1:4); r$flag <- c(TRUE, NA, FALSE, TRUE); r$scaled <- scale(c(0, 0, 0, 4))
r$long <- bit64::as.integer64(c("9007199254740993", "9007199254740992", NA, "1"))
r$items <- list(1, 2, 3, 4)
saveRDS(r, "frame.rds"); saveRDS(tibble::as_tibble(r), "tibble.rds", compress = "xz", version = 2)
other <- data.frame(k = 1:2); stop_here <- function() stop("never run")
save(stop_here, other, r, file = "workspace.rda", compress = "bzip2")
saveRDS(structure(list(y = 1:2e9), class = "data.frame", row.names = c(NA, -2000000000L)), "endless.rds")

# formats.sas7bcat.gz, which R cannot write, is from ReadStat's own writer. Its SEXF has 1 for male and 2 for female.
coded <- data.frame(sex = structure(c(2, 1, NA), format.sas = "SEXF"))
write_sas(coded, "coded.sas7bdat"); system("gzip -9nf coded.sas7bdat")
