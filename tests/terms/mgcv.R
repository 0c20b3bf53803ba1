# The reference values of test_smooth.py: python curves.py | Rscript mgcv.R > mgcv.csv
library(mgcv)
rows <- read.csv(file("stdin"))
rows$north <- rows$north / 100 # mgcv's surface needs both columns in one unit
fit <- gam(n ~ s(age, k = 20) + s(east, north, k = 60), poisson, rows, method = "REML")
found <- predict(fit, rows[is.na(rows$n), ], se.fit = TRUE)
write.csv(round(data.frame(log_rate = found$fit, se = found$se.fit), 4), row.names = FALSE)
