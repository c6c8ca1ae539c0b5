# Run in this folder: Rscript r_values.R
library(survival)
library(glmnet)
d <- read.csv("weibull_1000.csv")
d$stop <- ceiling(d$time)
d$start <- floor(d$stop * (d$x4 + 1) / 4)
d$failed <- as.integer(d$event == 1)
d$w <- 1 + seq_len(nrow(d)) %% 3 / 2
d$group <- seq_len(nrow(d)) %% 50
d$stratum <- seq_len(nrow(d)) %% 3

values <- list()
for (ties in c("breslow", "efron")) {
  fit <- coxph(Surv(start, stop, failed) ~ a + x1 + x2 + strata(stratum), d, weights = w, cluster = group, ties = ties)
  curve <- summary(survfit(fit, newdata = data.frame(a = 1, x1 = 0.5, x2 = -0.5, stratum = 1), se.fit = FALSE), times = c(10, 30))
  values[[ties]] <- list(coef = unname(coef(fit)), robust = sqrt(diag(fit$var)), naive = sqrt(diag(fit$naive.var)), hazard = curve$cumhaz)
}
fit <- glm(a ~ x1 + x2, binomial, d, control = list(epsilon = 1e-14))
values$logistic <- list(coef = unname(coef(fit)), naive = unname(sqrt(diag(vcov(fit)))))

x <- as.matrix(d[c("x1", "x2", "x3", "x4")])
x <- cbind(x, x[, 1] * x[, 2], 10 * x[, 3]^2, x[, 4] > 0.5)
penalties <- c(0.08, 0.02, 0.004)
for (mix in c(1, 0.5)) {
  logistic <- glmnet(x, d$a, "binomial", weights = d$w, alpha = mix, lambda = penalties, thresh = 1e-16)
  cox <- glmnet(x, Surv(d$stop, d$failed), "cox", weights = d$w, alpha = mix, lambda = penalties, thresh = 1e-16)
  values[[paste("glmnet", mix)]] <- list(logistic = unname(t(as.matrix(coef(logistic)))), cox = unname(t(as.matrix(coef(cox)))))
}
writeLines(jsonlite::toJSON(values, digits = 10, pretty = TRUE), "r_values.json")
