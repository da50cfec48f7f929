# Fits the named analyses to each imputation in a long file, and writes mice's pooled table over it.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
long <- read.csv(arguments[1])
sets <- split(long[long$.imp > 0, ], long$.imp[long$.imp > 0])

obese <- function(data) {
  data$phq <- rowSums(data[sprintf("DPQ0%d0", 1:9)])
  design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = data)
  subset(design, RIDAGEYR >= 18 & BMXBMI >= 30)
}
treatment <- qsmk ~ age + sex + race + smokeintensity + wt71 + income + cholesterol + sbp
analyses <- list(
  mean = function(data) svyglm(phq ~ 1, obese(data)),
  domain = function(data) svyglm(phq ~ factor(RIDRETH3) + INDFMPIR, obese(data)),
  weighted = function(data) {
    score <- fitted(glm(treatment, binomial, data))
    data$ipw <- ifelse(data$qsmk == 1, 1 / score, 1 / (1 - score))
    svyglm(wt82_71 ~ qsmk, svydesign(~1, weights = ~ipw, data = data))
  },
  matched = function(data) {
    score <- fitted(glm(treatment, binomial, data))
    controls <- which(data$qsmk == 0)
    data$pair <- NA
    for (row in intersect(order(-score), which(data$qsmk == 1))) {
      nearest <- controls[which.min(abs(score[controls] - score[row]))]
      data$pair[c(row, nearest)] <- row
      controls <- setdiff(controls, nearest)
    }
    svyglm(wt82_71 ~ qsmk, svydesign(~pair, weights = ~1, data = data[!is.na(data$pair), ]))
  }
)
pooled <- function(name) {
  fits <- lapply(sets, analyses[[name]])
  estimates <- rbind(sapply(fits, coef))
  variances <- rbind(sapply(fits, function(fit) diag(vcov(fit))))
  terms <- lapply(seq_len(nrow(estimates)), function(k) mice::pool.scalar(estimates[k, ], variances[k, ]))
  data.frame(estimate = sapply(terms, `[[`, "qbar"), std_error = sqrt(sapply(terms, `[[`, "t")))
}
write.csv(do.call(rbind, lapply(arguments[-1], pooled)), arguments[1], row.names = FALSE)
