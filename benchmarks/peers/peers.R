# Usage: Rscript peers.R PEER FOLDER. Prints the median seconds and the peak gigabytes.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({
  library(survival)
  library(arguments[1], character.only = TRUE)
})
d <- read.csv(file.path(arguments[2], "data.csv"))
if (arguments[1] == "glmnet") {
  codes <- file.path(arguments[2], "features.mtx")
  x <- if (file.exists(codes)) as(Matrix::readMM(codes), "CsparseMatrix") * 1 else as.matrix(d[, -(1:3)])
} else {
  d$a <- factor(d$a)
}

run <- switch(arguments[1],
  riskRegression = function() {
    outcome <- CSC(Hist(time, event) ~ a + x1 + x2 + x3 + x4, data = d)
    treatment <- if (nlevels(d$a) == 2) glm(a ~ x1 + x2 + x3 + x4, data = d, family = binomial) else
      nnet::multinom(a ~ x1 + x2 + x3 + x4, data = d, trace = FALSE)
    censoring <- coxph(Surv(time, event == 0) ~ a + x1 + x2 + x3 + x4, data = d, x = TRUE, y = TRUE)
    ate(outcome, treatment = treatment, censor = censoring, data = d, times = 30, cause = 1,
        estimator = "AIPTW", known.nuisance = TRUE, verbose = FALSE)
  },
  mets = function() {
    resmeanATE(Event(time, event) ~ a + x1 + x2 + x3 + x4, data = d, time = 30, cause = 1,
               outcome = "rmst-cause", treat.model = a ~ x1 + x2 + x3 + x4)
  },
  glmnet = function() cv.glmnet(x, d$a, family = "binomial", nfolds = 10)
)
if (arguments[1] == "riskRegression") library(prodlim)

set.seed(1)
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 12) seconds <- c(seconds, system.time(run())[["elapsed"]])
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN"
cat("\n", median(seconds), as.numeric(strsplit(grep("VmHWM", status, value = TRUE), "\\s+")[[1]][2]) * 1024 / 1e9, "\n")
