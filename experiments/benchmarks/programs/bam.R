# Rscript bam.R TABLE FORMULA FAMILY CORES: print the name and value of each estimate outside the smooths.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mgcv))
kinds <- sapply(read.csv(arguments[1], nrows = 100), function(column) if (is.numeric(column)) "numeric" else "factor")
table <- read.csv(arguments[1], colClasses = kinds)
formula <- as.formula(arguments[2])
for (term in interpret.gam(formula)$smooth.spec) {
  if (inherits(term, "re.smooth.spec")) table[[term$term]] <- factor(table[[term$term]])
}
fit <- bam(formula, family = arguments[3], data = table, discrete = TRUE, nthreads = as.integer(arguments[4]))
estimates <- coef(fit)[seq_len(fit$nsdf)]
cat(paste(sub("(Intercept)", "Intercept", names(estimates), fixed = TRUE), estimates, sep = "\t"), sep = "\n")
