# Writes the files that only R itself can. Needs haven, bit64 and mice; run it in this folder.
set.seed(1)
d <- read.csv("clean.csv")

o <- d
o$matrix <- matrix(1:240, 120)
o$table <- data.frame(p = 1:120)
o$functions <- rep(list(function(x) x), 120)
o$raw <- as.raw(1:120)
o$with_na_level <- addNA(factor(rep(c("u", "v", NA), 40)))
o$ordered <- factor(rep(c("low", "high"), 60), c("low", "mid", "high"), ordered = TRUE)
o$day <- as.Date("2020-01-01") + 0:119
o$bad_day <- as.Date(c(1e12, 1:119))
o$big <- bit64::as.integer64("1234567890123456789") + c(0:118, NA)
o$spss <- haven::labelled_spss(
  rep(c(1, 2, 9), 40), c(No = 1, Yes = 2, Refused = 9), na_values = 9, label = "Any use"
)
o$bare <- structure(rep(c(1, 2), 60), labels = c(North = 1, South = 2))
o$latin <- iconv(rep("caf\u00e9", 120), "UTF-8", "latin1")
saveRDS(o, "odd_columns.rds")

compiled <- compiler::cmpfun(function(x) x + 1)
model <- lm(y ~ m, d)
counts <- table(d$treat)
package <- as.environment("package:stats")
builtin <- print
suppressWarnings(save(compiled, model, counts, package, builtin, d, file = "workspace.RData"))

holed <- transform(d, y = replace(y, 1:10, NA))
imputed <- mice::mice(holed, m = 3, print = FALSE)
saveRDS(imputed, "mids.rds")
saveRDS(mice::complete(imputed, "all"), "mild.rds")
saveRDS(mice::complete(imputed, "long", include = TRUE), "mice_long.rds")

suppressWarnings(haven::write_sas(d, "haven.sas7bdat"))
write.table(transform(d, text = 'say "hi", then; go'), "escaped_quotes.txt")
