# Replaces a CSV file by jomo's imputations of it, made to be compatible with a mixed model.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
data$site <- factor(data$site)
set.seed(1)
long <- jomo::jomo.lmer(
  as.formula(arguments[2]), data, nimp = as.integer(arguments[3]), nburn = 500, nbetween = 100,
  output = 0
)
long <- long[long$Imputation > 0, ]
filled <- data.frame(long[c("y", "x", "w", "z")], site = data$site[long$id])
write.csv(cbind(filled, .imp = long$Imputation, .id = long$id), arguments[1], row.names = FALSE)
