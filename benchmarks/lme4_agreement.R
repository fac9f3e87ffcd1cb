# Fits each model of FOLDER/models.json with lme4, and writes NAME.csv (its data) and NAME.json (its estimates).
# Usage: Rscript lme4_agreement.R FOLDER
suppressMessages(library(lme4))
folder <- commandArgs(TRUE)[1]
models <- jsonlite::fromJSON(file.path(folder, "models.json"), simplifyVector = FALSE)

# The default stopping rule leaves REML's scales right to about four digits only.
tight <- lmerControl(optCtrl = list(xtol_abs = 1e-10, ftol_abs = 1e-12))

for (name in names(models)) {
  model <- models[[name]]
  formula <- as.formula(model$formula)
  source <- strsplit(model$data, "::")[[1]]
  frame <- as.data.frame(getExportedValue(source[1], source[2]))[all.vars(formula)]
  frame <- na.omit(frame)
  # Ordered factors would get polynomial contrasts.
  frame[] <- lapply(frame, function(x) if (is.factor(x)) factor(x, ordered = FALSE) else x)
  write.csv(frame, file.path(folder, paste0(name, ".csv")), row.names = FALSE, quote = any(grepl(",", as.matrix(frame))))

  gaussian <- model$family == "gaussian"
  seconds <- system.time(suppressMessages(suppressWarnings(
    fit <- if (gaussian) lmer(formula, frame) else glmer(formula, frame, binomial)
  )))[["elapsed"]]
  if (gaussian) fit <- suppressMessages(suppressWarnings(lmer(formula, frame, control = tight)))

  scales <- if (gaussian) list(sigma = sigma(fit)) else list()
  covariances <- VarCorr(fit)
  factors <- names(getME(fit, "cnms"))
  for (term in seq_along(covariances)) {
    sds <- attr(covariances[[term]], "stddev")
    for (i in seq_along(sds)) {
      scales[[sprintf("sd(%s|%s)", names(sds)[i], factors[term])]] <- sds[[i]]
      for (j in seq_len(i - 1)) {
        key <- sprintf("cor(%s,%s|%s)", names(sds)[j], names(sds)[i], factors[term])
        scales[[key]] <- attr(covariances[[term]], "correlation")[i, j]
      }
    }
  }
  jsonlite::write_json(
    c(model, list(
      versions = sprintf("R %s, lme4 %s", getRversion(), packageVersion("lme4")),
      seconds = seconds,
      singular = isSingular(fit),
      fixed = as.list(fixef(fit)),
      se = as.list(setNames(sqrt(diag(as.matrix(vcov(fit)))), names(fixef(fit)))),
      scales = scales,
      levels = lapply(Filter(is.factor, frame), levels)
    )),
    file.path(folder, paste0(name, ".json")), auto_unbox = TRUE, digits = NA
  )
}
