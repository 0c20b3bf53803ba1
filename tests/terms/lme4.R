# The reference values of test_random_slope.py: python books.py | Rscript lme4.R
library(lme4)
book <- read.csv(file("stdin"))
fits <- list(
  normal = lmer(ratio ~ age + (1 | zone) + (0 + age | zone), book, weights = years, REML = FALSE),
  poisson = glmer(n ~ age + offset(log(years)) + (1 | zone) + (0 + age | zone), book, poisson)
)
for (fit in fits) {
  print(coef(summary(fit))[, 1:2], digits = 7)
  print(as.data.frame(VarCorr(fit))[, c("var1", "sdcor")], digits = 7)
  print(head(ranef(fit)$zone, 4), digits = 7)
  print(logLik(fit), digits = 10)
}
