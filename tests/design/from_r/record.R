# Writes matrices.json: simulated rows, and R's model matrix for each right side on them.
#   cd tests/design/from_r && Rscript record.R
set.seed(1)
n <- 36
d <- data.frame(
  x = round(rnorm(n), 2), p = round(runif(n, 0.05, 0.95), 2), age = c(18, 30, 45, 90, sample(18:90, n - 4)),
  a = rep(c(FALSE, TRUE), n / 2), b = rep(c(TRUE, TRUE, FALSE, FALSE), n / 4),
  f = rep(c("hi", "lo", "mid"), n / 3), k = rep(c(4, 6, 10), each = n / 3), dose = rep(c(0.5, 2), each = n / 2)
)

booleans <- c(
  "a", "0 + a", "a/x", "a:x", "x + a:x", "a*x", "0 + a:x", "0 + x + a", "0 + a + f", "0 + f + a", "a:f", "0 + a:f",
  "a/f", "f/a", "a*f", "a:b", "0 + a:b", "a*b", "a/b", "0 + a + b", "a:b:x", "a*b*x", "a/b/x", "f + a:f:x",
  "0 + I(x > 0)", "I(x > 0)/p", "I(x > 0):p", "I(x > 0)*p", "0 + I(x > 0):a", "0 + I(!a)", "I(a & b):x",
  "0 + I(f == 'lo')", "0 + I(k %in% c(4, 6))", "0 + ifelse(x > 0, a, FALSE)", "0 + I(a)",
  "0 + as.numeric(a)", "as.integer(a):x", "I(a * 1):x", "ifelse(a, 1, 0):x"
)
numbers <- c(
  "qlogis(p)", "qlogis(p, 1, scale = 2, lower.tail = FALSE)", "qlogis(log(p), log.p = T)", "plogis(x)",
  "plogis(x, location = p, scale = 3)", "plogis(800 * x, lower.tail = F, log.p = TRUE)", "qnorm(p)",
  "qnorm(log(p), 1, sd = 2, lower.tail = FALSE, log.p = TRUE)", "pnorm(x)", "pnorm(x, mean = 1, sd = 2, log.p = TRUE)",
  "pmin(x, 0)", "pmax(x, p, 0.3)", "pmin(x, Inf)", "pmax(-Inf, x, na.rm = TRUE)", "pmax(0, pmin(age, 65) - 30)",
  "ifelse(x > 0, x, -p)", "ifelse(test = a, no = 2, yes = x)", "ifelse(a, TRUE, 2)", "ifelse(k - 4, x, 0)",
  "ifelse(f == 'lo', 1, ifelse(b, 2, 3))", "log(age, 2)", "log(age, base = 10)", "round(x, digits = 1)",
  "as.integer(3 * x)", "sin(2 * pi * p)", "atanh(p)", "cut(age, c(0, 30, 60, Inf), labels = FALSE)",
  "cut(x, 3, labels = F)", "as.numeric(cut(age, c(0, 40, 90)) == '(0,40]')"
)
factors <- c(
  "cut(age, c(0, 30, 45, 90))", "cut(age, breaks = c(45, 0, Inf, 30))", "cut(x, c(-Inf, 0, Inf))",
  "cut(x, c(-Inf, -0.5, 0.5, 10), right = FALSE)", "cut(age, c(18, 45, 90), include.lowest = TRUE)",
  "cut(age, c(18, 45, 90), right = F, include.lowest = T)", "cut(age, c(0, 30, 45, 90), c('young', 'mid', 'old'))",
  "cut(age, c(0, 30, 45, 90), labels = c('out', 'in', 'out'))", "cut(age, c(0, 30, 45, 90), labels = c(3, 2, 1.5))",
  "cut(age, 4)", "cut(x, breaks = 3, right = FALSE)", "cut(x, 3, dig.lab = 1)", "cut(log(age), 2, labels = NULL)",
  "cut(1000 * age, c(0, 30000, 1e6))", "cut(1000 * age, c(0, 30000, 1e6), dig.lab = 7)",
  "cut(1000 + p, c(1000, 1000.5, 1001))", "cut(age, seq(10, 90, by = 20))", "cut(p, seq(0, 1, length.out = 4))",
  "cut(p, seq(from = 0, to = 1, by = 0.1))", "cut(age, c(-Inf, seq(30, 60, 15), Inf))", "cut(age, c(0, 5, 50, 95, 99))",
  "cut(scale(x), c(-9, 0, 9))", "relevel(factor(f), ref = 'lo')", "relevel(as.factor(f), 'mid')",
  "relevel(factor(f), 3)", "relevel(factor(k), ref = '10')", "relevel(factor(k), ref = 2)", "relevel(factor(a), 'TRUE')",
  "relevel(factor(f, levels = c('mid', 'lo', 'hi')), 'hi')", "relevel(cut(age, c(0, 30, 45, 90)), '(30,45]')",
  "relevel(cut(age, c(0, 5, 45, 90)), 3)", "relevel(interaction(f, k), 'lo.6')",
  "interaction(f, k)", "interaction(k, f, sep = '_')", "interaction(f, k, lex.order = TRUE)", "interaction(f, dose)",
  "interaction(a, b, f, drop = TRUE)", "interaction(k, dose)", "interaction(f, x > 0)", "interaction(f)",
  "interaction(factor(k), cut(age, c(0, 45, 90)))", "interaction(relevel(factor(f), 'mid'), a)",
  "ifelse(x > 0, 'up', 'down')", "ifelse(a, f, 'none')", "factor(k, levels = c(10, 4, 6), labels = c('l', 's', 's'))"
)

coded <- function(right) {
  formula <- as.formula(paste("~", right))
  m <- model.matrix(formula, model.frame(formula, d, drop.unused.levels = TRUE))
  list(names = I(colnames(m)), columns = unname(t(m)))
}
labelled <- function(call) {
  value <- droplevels(as.factor(eval(str2lang(call), d)))
  list(levels = levels(value), codes = as.integer(value) - 1)
}
jsonlite::write_json(
  list(
    version = R.version.string, data = as.list(d),
    booleans = sapply(booleans, coded, simplify = FALSE),
    numbers = sapply(numbers, function(call) eval(str2lang(call), d), simplify = FALSE),
    factors = sapply(factors, labelled, simplify = FALSE)
  ),
  "matrices.json", auto_unbox = TRUE, digits = NA
)
