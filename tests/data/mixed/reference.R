# Writes reference.csv, finegray.csv, incidence.csv, anova.csv and auc.csv, from ../models/sample.csv. Run it in this folder.
suppressMessages(for (name in c("lme4", "survival", "cmprsk", "car", "pROC")) library(name, character.only = TRUE))
d <- read.csv("../models/sample.csv")
exact <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
mixed <- function(formula, family, points = 1) glmer(formula, d, family, exact, nAGQ = points)
fits <- list(
  logit = mixed(z ~ x + g + (1 | site), binomial, 25),
  laplace = mixed(z ~ x + g + (1 | site), binomial),
  probit = mixed(y > 0 ~ x + size + (1 | id), binomial("probit"), 25),
  `probit slope` = mixed(y > 0 ~ x + (1 + x | site), binomial("probit")),
  poisson = mixed(k ~ x + g + offset(log(w)) + (1 | id), poisson, 25),
  `poisson slope` = mixed(k ~ x + (1 + x | id), poisson),
  conditional = clogit(z ~ x + g + strata(id), d)
)
rows <- lapply(names(fits), function(case) {
  fit <- fits[[case]]
  variances <- if (isS4(fit)) diag(VarCorr(fit)[[1]])
  estimate <- c(coef(summary(fit))[, 1], variances)
  data.frame(case, estimate, std_error = c(sqrt(diag(as.matrix(vcov(fit)))), variances * NA))
})
write.csv(do.call(rbind, rows), "reference.csv", row.names = FALSE)

cause <- d$died * (1 + (d$freq == 3))
fit <- crr(d$time, cause, model.matrix(~ g + x, d)[, -1], failcode = 2, gtol = 1e-12)
write.csv(data.frame(estimate = fit$coef, std_error = sqrt(diag(fit$var))), "finegray.csv")

fit <- lm(y ~ g * factor(z) + x + g:x, d, contrasts = list(g = contr.sum, `factor(z)` = contr.sum))
tables <- lapply(2:3, function(type) {
  table <- Anova(fit, type = type)
  squares <- table$`Sum Sq`
  data.frame(type, term = rownames(table), F = table$F, eta = squares / (squares + tail(squares, 1)))
})
write.csv(do.call(rbind, tables), "anova.csv", row.names = FALSE)

curves <- timepoints(cuminc(d$time, cause), c(2, 5, 10, 20))
write.csv(data.frame(incidence = curves$est[2, ], variance = curves$var[2, ]), "incidence.csv")

curve <- roc(d$z, round(d$x, 1), direction = "<", quiet = TRUE)
c_index <- concordance(Surv(time, died) ~ round(x, 1), d, reverse = TRUE)
figures <- data.frame(
  estimate = c(auc(curve), c_index$concordance), variance = c(var(curve), c_index$var)
)
write.csv(figures, "auc.csv", row.names = FALSE)
