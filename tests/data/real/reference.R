# Writes reference.csv. tests/real_analyses.py runs it, and gives it the folder of the long tables.
packages <- c("mice", "lme4", "survival", "cmprsk", "car", "pROC", "lavaan", "psych")
suppressMessages(for (name in packages) library(name, character.only = TRUE))
imputations <- function(name) {
  long <- read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
  split(long[long$.imp > 0, ], long$.imp[long$.imp > 0])
}
rows <- list()
keep <- function(case, estimate, std_error = NA) {
  rows[[case]] <<- data.frame(case, estimate = c(estimate), std_error = c(std_error))
}
# `analysis` gives estimates and their variances, as two columns.
pool_each <- function(case, sets, analysis) {
  each <- simplify2array(lapply(sets, analysis), except = NULL)
  pooled <- apply(each, 1, function(term) unlist(pool.scalar(term[1, ], term[2, ])[c("qbar", "t")]))
  keep(case, pooled[1, ], sqrt(pooled[2, ]))
}

visits <- imputations("pbcseq")
exact <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
mixed <- function(formula, family, points) {
  function(d) {
    fit <- glmer(formula, d, family, exact, nAGQ = points)
    cbind(fixef(fit), diag(as.matrix(vcov(fit))))
  }
}
pool_each("logit", visits, mixed(spiders ~ years + platelet + (1 | id), binomial, 25))
pool_each("slopes", visits, mixed(spiders ~ years + platelet + (1 + years | id), binomial, 1))
pool_each("poisson", visits, mixed(4 - stage ~ years + platelet + (1 | id), poisson, 25))
pool_each("conditional", visits, function(d) {
  fit <- clogit(spiders ~ years + platelet + strata(id), d)
  cbind(coef(fit), diag(vcov(fit)))
})

patients <- imputations("pbc")
pool_each("finegray", patients, function(d) {
  fit <- crr(d$time, d$status, cbind(d$age, log(d$copper)), failcode = 2, gtol = 1e-12)
  cbind(fit$coef, diag(fit$var))
})
pool_each("cox", patients, function(d) {
  fit <- coxph(Surv(time, status == 2) ~ age + log(copper), d, ties = "breslow")
  cbind(coef(fit), diag(vcov(fit)))
})
pool_each("incidence", patients, function(d) {
  curves <- timepoints(cuminc(d$time, d$status, d$hepato), c(1000, 2000, 3000))
  cbind(curves$est["1 2", ], curves$var["1 2", ])
})
held <- read.csv("predictions.csv")
held$outcome <- patients[[1]]$hepato[held$X + 1]
folds <- sapply(split(held, held$fold), function(d) {
  curve <- roc(d$outcome, d$predicted, direction = "<", quiet = TRUE)
  c(auc(curve), var(curve), prod(table(d$outcome)))
})
shares <- folds[3, ] / sum(folds[3, ])
keep("auc", sum(shares * folds[1, ]))
keep("auc by fold", folds[1, ], sqrt(folds[2, ]))

answers <- imputations("bfi")
options(contrasts = c("contr.sum", "contr.poly"))
fits <- function(formula) lapply(answers, function(d) lm(formula, d))
full <- fits(N4 ~ factor(gender) * factor(education) + C4)
for (type in 2:3) {
  etas <- sapply(full, function(fit) {
    squares <- Anova(fit, type = type)$`Sum Sq`
    tail(head(squares / (squares + tail(squares, 1)), -1), 4)
  })
  keep(paste("eta", type), tanh(rowMeans(atanh(sqrt(etas))))^2)
}
columns <- lapply(full, model.matrix)
terms <- attr(columns[[1]], "assign")
having <- function(kept) {
  as.mira(Map(function(x, d) {
    own <- data.frame(y = d$N4, x[, kept, drop = FALSE])
    lm(y ~ 0 + ., own)
  }, columns, answers))
}
keep("F 3", sapply(1:4, function(k) D1(having(terms >= 0), having(terms != k))$result[1]))

model <- "C4 ~ a * age \n N4 ~ b * C4 + c * age \n indirect := a * b \n total := a * b + c"
pool_each("mediation", answers, function(d) {
  found <- parameterEstimates(sem(model, d))
  with(found[found$op == ":=", ], cbind(est, se^2))
})
items <- paste0("N", 1:5)
keep("alpha", mean(sapply(answers, function(d) psych::alpha(d[items])$total$raw_alpha)))
pooled <- Reduce(`+`, lapply(answers, function(d) cov(d[items]))) / length(answers)
fit <- cfa("f =~ N1 + N2 + N3 + N4 + N5", sample.cov = pooled, sample.nobs = nrow(answers[[1]]))
keep("loadings", lavInspect(fit, "std")$lambda)

write.csv(do.call(rbind, rows), "reference.csv", row.names = FALSE)
