# Times lme4 or rstanarm from data frame to estimates, printing a line of JSON after each run.
# Usage: Rscript worker.R PACKAGE FORMULA FAMILY FOLDER RUNS SECONDS
arguments <- commandArgs(TRUE)
package <- sub(" .*", "", arguments[1])
rough <- endsWith(arguments[1], "nAGQ=0")
suppressMessages(library(package, character.only = TRUE))
formula <- as.formula(arguments[2])
gaussian <- arguments[3] == "gaussian"
frame <- read.csv(file.path(arguments[4], "data.csv"))

fit_model <- function() {
  if (package == "rstanarm") {
    stan_glmer(formula, frame, family = arguments[3], refresh = 0, seed = 1)
  } else if (gaussian) {
    lmer(formula, frame)
  } else {
    glmer(formula, frame, binomial, nAGQ = if (rough) 0 else 1)
  }
}

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024 / 1e6
}

since <- function(time) as.numeric(Sys.time() - time, units = "secs")

first <- Sys.time()
for (run in seq_len(as.integer(arguments[5]))) {
  invisible(gc())
  warnings <- character()
  start <- Sys.time()
  fit <- withCallingHandlers(fit_model(), warning = function(w) {
    warnings <<- c(warnings, conditionMessage(w))
    invokeRestart("muffleWarning")
  })
  estimates <- c(fixef(fit), if (gaussian) c(sigma = sigma(fit)))
  vcov(fit)
  seconds <- since(start)
  capture.output(print(summary(fit)))
  found <- list(
    seconds = seconds, summary_seconds = since(start), estimates = as.list(estimates),
    peak = peak_megabytes(), warnings = I(unique(warnings))
  )
  cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = NA, na = "null"), "\n", sep = "")
  flush(stdout())
  if (since(first) > as.numeric(arguments[6])) break
}
