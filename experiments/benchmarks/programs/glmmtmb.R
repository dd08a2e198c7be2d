# Rscript glmmtmb.R TABLE FORMULA FAMILY CORES: print each estimate's name and value.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
table <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
for (name in unlist(lapply(lme4::findbars(formula), function(bar) all.vars(bar[[3]])))) {
  table[[name]] <- factor(table[[name]])
}
control <- glmmTMBControl(parallel = as.integer(arguments[4]))
fit <- glmmTMB(formula, table, family = arguments[3], control = control, se = FALSE)
sds <- sapply(VarCorr(fit)$cond, function(term) sqrt(term[1]))
estimates <- c(fixef(fit)$cond, setNames(sds, paste0("sd_", names(sds))))
cat(paste(sub("(Intercept)", "Intercept", names(estimates), fixed = TRUE), estimates, sep = "\t"), sep = "\n")
