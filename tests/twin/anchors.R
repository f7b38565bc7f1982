# Writes anchors.json: R's answers, to which test_anchors.py holds the twin. Run it from this folder.
suppressMessages({ library(MASS); library(sandwich); library(splines); library(lme4) })
d <- read.csv("../fixtures/rows.csv", stringsAsFactors = TRUE)
tight <- glm.control(epsilon = 1e-13, maxit = 200)

described <- function(m) {
  list(coef = unname(coef(m)), se = unname(sqrt(diag(vcov(m)))), deviance = deviance(m),
       null_deviance = m$null.deviance, aic = AIC(m))
}
errors <- function(matrix) unname(sqrt(diag(matrix)))

models <- list(
  gaussian = glm(amount ~ ns(x, df = 3) + bs(z, df = 4) + poly(site, 2), gaussian, d, weights = w),
  gamma = glm(amount ~ x + g + x:g, Gamma("inverse"), d, weights = w, control = tight),
  inverse_gaussian = glm(amount ~ x + g, inverse.gaussian("log"), d, weights = w, control = tight),
  poisson = glm(count ~ 0 + g + x + offset(log(w)), poisson, d, control = tight),
  cloglog = glm(yes ~ x + g, binomial("cloglog"), d, control = tight),
  negative_binomial = glm.nb(spread ~ x + g, d, control = tight)
)
m <- models$cloglog
small <- glm(yes ~ x, binomial("cloglog"), d, control = tight)
ordinal <- polr(factor(grade) ~ x + h, d, weights = k, Hess = TRUE, control = list(reltol = 1e-14))
linear <- lmer(amount + site %% 3 ~ z + (1 | site), d, weights = w)
counts <- glmer(count + site %% 4 ~ z + (1 | site), d, poisson, nAGQ = 0)
mixed <- function(m) {
  list(root = unname(getME(m, "theta")), dispersion = sigma(m)^2, coef = unname(fixef(m)),
       se = errors(as.matrix(vcov(m))), loglik = as.numeric(logLik(m)))
}

jsonlite::write_json(list(
  models = lapply(models, described),
  sandwiches = list(
    HC1 = errors(vcovHC(m, "HC1")), HC2 = errors(vcovHC(m, "HC2")), HC3 = errors(vcovHC(m, "HC3")),
    two_way = errors(vcovCL(m, ~ site + k, type = "HC1"))
  ),
  rao = anova(small, m, test = "Rao")$Rao[2],
  drop1 = drop1(models$inverse_gaussian, test = "F")[["F value"]][-1],
  residuals = lapply(c(deviance = "deviance", pearson = "pearson", working = "working"),
                     function(kind) unname(residuals(models$gamma, kind)[1:3])),
  ordinal = list(coef = unname(c(ordinal$zeta, coef(ordinal))), deviance = deviance(ordinal)),
  lmer = mixed(linear), glmer = mixed(counts)
), "anchors.json", auto_unbox = TRUE, digits = I(10))
