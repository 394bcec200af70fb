"""Record what R makes of each argument of each function, at edge values: python tests/data/record_arguments.py.

It needs Rscript. An expression is recorded as its columns in a model matrix, and a factor also as its levels.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

RECORD = Path(__file__).parents[1] / "fixtures" / "r-arguments.json"
_SCRIPT = r"""
library(splines)
setwd(commandArgs(TRUE)[1])
invisible(Sys.setlocale("LC_COLLATE", "C"))
d <- read.csv("rows.csv")
d$f <- factor(d$f, c("z", "m", "a")); d$o <- ordered(d$o, c("low", "mid", "high"))
for (text in readLines("terms.txt")) cat(tryCatch({
  frame <- model.frame(as.formula(paste("~", text)), d, na.action = na.fail, drop.unused.levels = TRUE)
  columns <- model.matrix(attr(frame, "terms"), frame)[, -1, drop = FALSE]
  stopifnot(is.finite(columns))
  x <- frame[[1]]
  levels <- if (is.factor(x) || is.character(x)) list(levels = levels(factor(x)), codes = as.integer(factor(x)) - 1)
  jsonlite::toJSON(c(list(columns = unname(t(columns))), levels), digits = I(10))
}, error = function(e) "null", warning = function(w) "null"), "\n")
"""


def table():
    return pd.DataFrame(
        {
            "x": [-2.5, -1.5, -0.5, 0, 0.15, 0.5, 1, 1.5, 2.5, 2.675, 3, 7],
            "v": [0.001, 0.1, 0.3, 1, 8, 10, 125, 243, 1000, 1e5, 2**29, 1e15],
            "p": [1e-12, 0.001, 0.025, 0.1, 0.2, 0.3, 0.5, 0.6, 0.7, 0.9, 0.975, 0.999999],
            "k": [0, 1, 2, 3] * 3,
            "id": [100000, 5, 20] * 4,
            "f": pd.Categorical(list("zma") * 4, list("zma")),
            "o": pd.Categorical(["mid", "low", "high"] * 4, ["low", "mid", "high"], ordered=True),
            "s": ["b", "B", "a10", "a9"] * 3,
            "flag": [True, False, False] * 4,
        }
    )


# Formulas give R's values for these.
SUPPORTED = """
log(v); log(x = v); log(v, 2); log(v, base = 3); log(base = 10, v); floor(log(v, 10)); floor(log(v, 2));
floor(log(v, 5)); floor(log(v, 3)); ceiling(log(v, base = 10)); log(v, k + 2); log(8, k + 2); floor(log10(v));
floor(log2(v)); log1p(p); expm1(p); exp(x); exp(flag); sqrt(v); abs(x); abs(flag); sign(x); sin(x); cos(x); tan(x);
atan(v); tanh(x); floor(x); ceiling(x); trunc(x); as.integer(x); as.integer(flag); as.integer(p * 10);
as.numeric(flag); as.double(k); qlogis(p); plogis(x); qnorm(p); pnorm(x); round(x); round(x, 1); round(x, digits = 2);
round(v, -1); round(v, -2); round(x, 0.6); round(x, 1.4); round(p, 20); round(v, 3); round(x, -0.6);
round(digits = 1, x); round(flag); x %% 2; x %% -2; x %/% 2; x %/% -2; x %% 0.1; x %/% 0.1; k %/% 0.1; k %% 0.2;
p %/% 0.1; x^0 + k; k^0.5; k^k; -x^2; 2^-k; k^-k; (-2)^k; id^4; flag + flag; -flag; 1 / (1 / k); x + 2^62 * 4 / 2^64;
1e3L * k; .5 * k; pmin(x, 1); pmax(x, k, 1); pmin(x); pmax(flag, 0.5); pmin(x, Inf); pmin(1 / k, 2); x - mean(x);
x - mean(flag); x - mean(x, na.rm = TRUE); x - median(x); x - median(k, TRUE); x - median(k, na.rm = T); x / sd(x);
x / sd(x, na.rm = TRUE); x - min(x); x - max(x, na.rm = TRUE); x / sum(k); x / sum(flag); x - mean(c(1, 2, 6));
x - max(1:3); x - quantile(x, 0.3); x - quantile(x, probs = 1); x - quantile(x, 0, na.rm = TRUE); ifelse(x > 0, x, 0);
ifelse(k, 1, 2); ifelse(test = flag, no = x, yes = k); ifelse(x > 0, log(abs(x)), 0); ifelse(flag, TRUE, x > 0);
ifelse(flag, TRUE, 2); ifelse(flag, 'a', 1); ifelse(flag, s, 'a'); ifelse(flag, 'a', TRUE); ifelse(flag, 'a', 1e5);
k %in% c(1, 3); k %in% 3:1; k %in% seq(0, 3, 2); k %in% seq(0, 3, by = 3); k %in% seq(3, 1, -2); k %in% 0.5:3 | flag;
k %in% seq(from = 1, to = 2); k %in% seq(to = 2, from = 1); p %in% seq(0.1, 0.7, 0.1); p %in% seq(0.1, 0.3, 0.1);
k %in% c(TRUE, 2); k %in% c('1', 2); flag %in% 1; s %in% c('b', 'a9'); f %in% 'z'; k %in% c(c(0, 1), 3); k == '2';
id == 100000; id == '100000'; flag == 'TRUE'; o > 'low'; o == 'mid'; !k; k & x; k | flag; factor(k); factor(x);
factor(v); factor(p); factor(id); factor(id / 1); factor(k / 3); factor(1 / k); factor(-k); factor(k * 1e5);
factor(k / 1e4); factor(k * 123456); factor(flag); factor(s); factor(f); factor(o); as.factor(k); factor(k, 3:0);
factor(k, levels = c('3', '1', '0', '2')); factor(k, 0:4); factor(k, labels = c('d', 'c', 'b', 'a'));
factor(k, 3:0, c('a', 'b', 'a', 'c')); factor(k, labels = 4:1); factor(x = k, ordered = TRUE);
factor(o, ordered = FALSE); factor(f, c('a', 'm', 'z')); factor(id, c('100000', 20, 5)); factor(flag, c(TRUE, FALSE));
factor(flag, labels = c('y', 'n')); factor(s, labels = 1:4); factor(k * 1e5, 0:3 * 1e5); ordered(k); ordered(k, 3:0);
ordered(k, labels = 4:1); as.ordered(f); ordered(k, levels = 3:0) > 1; ordered(f) > 'z'; as.character(k);
as.character(id); as.character(flag); as.character(f); as.character(p); as.character(k * 1e5); relevel(f, 'a');
relevel(f, ref = 'm'); relevel(f, 2); relevel(factor(k), '2'); relevel(factor(id), 3); relevel(relevel(f, 'a'), 2);
factor(relevel(f, 'a')); factor(relevel(f, 'a'), labels = 1:3); ordered(relevel(f, 'a')) > 'z';
C(relevel(f, 'a'), contr.sum); relevel(factor(flag), 'TRUE'); C(f, contr.sum); C(f, contr.sum(3));
C(f, contr.treatment); C(f, contr.treatment(3)); C(f, contr.treatment(n = 3)); C(f, contr.treatment(3, 2));
C(f, contr.treatment(3, base = 3)); C(factor(k), contr.treatment(4)); C(factor(k), contr.treatment(4, base = 2));
C(factor(k), contr.treatment(4, base = 1)); C(o, contr.treatment); C(relevel(f, 'a'), contr.treatment);
cut(x, c(-Inf, 0, 1, Inf)); cut(x, breaks = c(7, 0, -3)); cut(x, c(-3, 0, 8), right = FALSE);
cut(k, c(0, 1, 3), include.lowest = TRUE); cut(k, c(0, 1, 3), right = FALSE, include.lowest = TRUE);
cut(k, c(0, 1, 3), c('b', 'a'), TRUE); cut(k, c(-1, 1, 3), labels = FALSE); cut(k, c(-1, 1, 3), labels = c(2, 1));
cut(v, c(0, 1000, Inf)); cut(v, c(0, 0.12345, 125.5, Inf)); cut(v, c(0, 999.9, 1000.1, Inf));
cut(v, c(0, 1e-2, 1e15)); cut(v, c(0, 1000, Inf), dig.lab = 5); cut(x, c(-3, 0, 7), ordered_result = TRUE);
cut(x, quantile(x, 0:3 / 3), include.lowest = TRUE); cut(p, seq(0, 1, 0.1));
cut(k, c(0, 1, 3), include.lowest = TRUE) == '[0,1]'; cut(v, c(0, 1000, Inf)) == '(0,1e+03]';
relevel(cut(x, c(-Inf, 0, Inf)), '(0, Inf]'); as.character(cut(k, c(0, 1, 3), include.lowest = TRUE));
cut(x, c(-3, 0, 7), ordered_result = TRUE) > '(-3,0]'; scale(x); scale(x, FALSE); scale(x, scale = FALSE);
scale(x, 1); scale(x, 0); scale(x, 1, 2); scale(x, TRUE, 1); scale(x, center = FALSE, scale = 2);
scale(x, center = median(x), scale = sd(k)); scale(flag); scale(x, F, F); poly(x); poly(x, 3); poly(x, degree = 2);
poly(x, 2, raw = TRUE); poly(k, 3); poly(x, 2, raw = FALSE); poly(x, 2, raw = 1); bs(x); bs(x, 5);
bs(x, df = 4, degree = 2); bs(x, knots = c(1, 0)); bs(x, degree = 1); bs(x, 4, intercept = FALSE);
bs(x, 4, Boundary.knots = c(-3, 8)); bs(x, df = 6, knots = 1); bs(x, 3, degree = 1, Boundary.knots = c(8, -3));
ns(x, 2); ns(x, df = 4); ns(x, knots = c(1, 0)); ns(x, 3, Boundary.knots = c(-1, 3)); ns(x, 4, knots = 1);
ns(x, 3, Boundary.knots = c(-5, 9)); ns(k, 2); plogis(300 * x); factor(v) == '1e+05'; factor(1 / k) == 'Inf';
factor(v / 10) %in% c('1e-04', '1'); factor(relevel(f, 'a'), c('m', 'z', 'a')); factor(C(f, contr.sum))
"""
# Formulas refuse these, whatever R does.
REFUSED = """
log(k); log(x); log(v, 1); log(v, 10, 2); log(v, b = 2); log10(v, 2); sqrt(x); exp(v); trunc(x, 1); qlogis(k);
qnorm(k); qlogis(p, 1); qlogis(p, scale = 2); plogis(x, 1, 2); plogis(x, lower.tail = FALSE); plogis(x, log.p = TRUE);
qnorm(p, 1); qnorm(p, sd = 2); qnorm(p, lower.tail = FALSE); pnorm(x, mean = 1); pnorm(x, log.p = TRUE); round(x, k);
as.integer(v); as.integer(f); as.numeric(s); as.numeric(o); x^0.5; x %% 0; x / k; pmin(s, 'b'); pmin(x, c(1, 2));
x - mean(x, 0.1); x - mean(x, trim = 0.1); x - mean(x, TRUE); x - min(x, 0); x - max(x, k); x - sum(x, TRUE);
x - max(x, flag); x - min(v + 2, TRUE); x - mean(f); x - quantile(x, 0.3, type = 1); x - quantile(x, 2);
x - quantile(x, 0.5, names = FALSE); x - quantile(x); ifelse(flag, f, 'a'); ifelse(s, 1, 0); ifelse(flag, 1);
ifelse(flag, c(1, 2), 0); k %in% seq(3); k %in% seq(0, 3, -1); k %in% seq(along.with = x); k %in% c(k, 1);
factor(k, 0:2); factor(k, c(0, 0:3)); factor(k, labels = 1:2); factor(k, exclude = 0); factor(k, nmax = 4);
factor(flag, 0:1); factor(k, labels = s); relevel(f, 'q'); relevel(f, 4); relevel(f, c('a', 'm')); relevel(f, s);
relevel(f); C(f, contr.treatment(2)); C(f, contr.treatment(4)); C(f, contr.treatment(3, base = 4));
C(f, contr.treatment(3, base = 'a')); C(f, contr.treatment(3, contrasts = FALSE)); C(f, contr.sum(2));
C(f, contr.sum, 1); C(f, contr.sum, how.many = 1); C(f, contr.helmert); C(f, contr.poly(3));
C(f, contr.sum, base = 2); cut(x, c(0, 1, 7)); cut(x, 1); cut(x, c(-3, 0, 7), labels = TRUE);
cut(x, c(-3, 0, 7), 'a'); cut(s, 2); cut(x, c(-3, 0, 7), right = 'no'); cut(x, c('-3', '0', '7')); scale(x, c(1, 2));
scale(x, scale = 0); scale(x, k); poly(x, 0); poly(k, 4); poly(x, k); poly(x, 2, TRUE); poly(x, 2, simple = TRUE);
poly(x, 2, coefs = 1); poly(x, 1.5); bs(x, 2); bs(x, degree = 0); bs(x, knots = 9);
bs(x, 4, Boundary.knots = c(0, 3)); bs(x, 4, Boundary.knots = 1); bs(x, 4, warn.outside = FALSE); ns(x, 0);
ns(x, 3, intercept = TRUE); ns(x, 3, degree = 2); ns(x, knots = 7); qlogis(p = p); qnorm(p = p); pnorm(q = x);
round(x, 400); pmax(x, 1, na.rm = TRUE); k %in% seq(1, 1, 0); factor(k, labels = 'g'); C(f, contr = contr.sum);
C(f, contr.treatment, base = 2); cut(x, 3); cut(x, quantile(x), include.lowest = TRUE);
cut(x, seq(-3, 7, length.out = 3)); ns(x); ns(x, 1); ns(x, 2, intercept = FALSE); cut(x, c(-3, 0, 0, 0, 7))
"""


def expressions(text):
    return [f"I({each})" for each in map(str.strip, text.split(";"))]


def record():
    """None where R gives an error, a warning or a value that is not finite."""
    terms = expressions(SUPPORTED)
    with tempfile.TemporaryDirectory() as folder:
        table().assign(flag=lambda t: t["flag"].astype(str).str.upper()).to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "terms.txt").write_text("\n".join(terms) + "\n")
        Path(folder, "record.R").write_text(_SCRIPT)
        lines = subprocess.check_output(["Rscript", Path(folder, "record.R"), folder], text=True).splitlines()
    return dict(zip(terms, map(json.loads, lines), strict=True))


if __name__ == "__main__":
    lines = (f"{json.dumps(term)}:{json.dumps(found, separators=(',', ':'))}" for term, found in record().items())
    RECORD.write_text("{" + ",\n".join(lines) + "}\n")
