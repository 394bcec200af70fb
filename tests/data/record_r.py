"""Generate formulas from the grammar and record R's model matrices: python tests/data/record_r.py (needs Rscript).

A column space is recorded as its dimension and the projections of two fixed vectors on it, seen through three others.
"""

import argparse
import json
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

RECORD = Path(__file__).parents[1] / "fixtures" / "r-model-matrices.json"
ROWS = 180
_SCRIPT = r"""
library(splines)
setwd(commandArgs(TRUE)[1])
d <- read.csv("rows.csv", colClasses = c(stage = "character"))
d$f <- factor(d$f, c("z", "m", "a")); d$code <- factor(d$code); d$ord <- ordered(d$ord, c("low", "mid", "high"))
probes <- sapply(1:5, function(j) sin(seq_len(nrow(d))^2 * j))
for (terms in readLines("terms.txt")) cat(tryCatch({
  frame <- model.frame(as.formula(paste("~", terms)), d, na.action = na.fail, drop.unused.levels = TRUE)
  decomposition <- qr(model.matrix(attr(frame, "terms"), frame))
  seen <- crossprod(probes[, 3:5], qr.fitted(decomposition, probes[, 1:2]))
  format(c(decomposition$rank, seen, sum(model.offset(frame) * probes[, 1])), digits = 9)
}, error = function(e) "", warning = function(w) ""), "\n")
"""


def table():
    """Simulated columns of every type. They come from a formula, so that they never change with a library's version."""

    def uniform(j):
        return np.sin(np.arange(1, ROWS + 1) ** 2 * (j + 0.37)) * 1e4 % 1

    def choice(j, values):
        return np.array(values)[(uniform(j) * len(values)).astype(int)]

    columns = {name: np.round(4 * uniform(j) - 2, 3) for j, name in enumerate(["y", "x", "z"])}
    columns |= {"w": np.round(0.1 + 3 * uniform(3), 3), "k": choice(4, [0, 1, 2, 3]), "t": choice(5, [1, 2])}
    columns |= {"b": choice(6, ["u", "v"]), "stage": choice(7, ["1", "2", "3a"]), "flag": uniform(8) > 0.5}
    columns["f"] = pd.Categorical(choice(9, ["z", "m", "a"]), ["z", "m", "a"])
    columns["code"] = pd.Categorical(choice(10, [5, 10, 20]))
    columns["ord"] = pd.Categorical(choice(11, ["low", "mid", "high"]), ["low", "mid", "high"], ordered=True)
    return pd.DataFrame({**columns, "g": np.arange(ROWS) % 6})


def summary(matrix, offset):
    probes = np.sin(np.arange(1, ROWS + 1)[:, None] ** 2 * np.arange(1, 6))
    basis = np.linalg.qr(np.column_stack([np.ones(ROWS), matrix]))[0]
    return [basis.shape[1], *(probes[:, 2:].T @ basis @ basis.T @ probes[:, :2]).T.ravel(), offset @ probes[:, 0]]


# <symbol> expands; operators are strung together without parentheses, so that precedence is tested.
GRAMMAR = {
    "terms": "<term>;<term> + <term>;<term> + <term> + <var>;<term> - <var>;<term> + offset(<num>)",
    "term": "<var>;<var>;<var> * <var>;<var>:<var>;<var> / <var>;(<var> + <var>)^2;(<var> + <var>):<var>;"
    "<var> %in% <var>;<var> * <var> - <var>;(<var> + <var>) / <var>;<var>:<var> + <var>:<var>",
    "var": "x;z;w;k;b;f;ord;flag;stage;code;I(<num>);I(<num>);I(<test>);(<test>);<basis>;<basis>;<factor>;<any>",
    "num": "x;z;w;k;<num> + <num>;<num> - <num>;<num> * <num>;<num> / w;-<num>;-x^2;w^-<small>;2^k^0.5;(<num>);"
    "<num> * k %in% <set>;x * (<test>);(<test>) + (<test>);k %% 2 * x;k %/% 2 + x;-k %% 3;log(w);log(w, 2);sqrt(w);"
    "exp(x);abs(<num>);pmax(<num>, 0);pmin(x, z, 1);ifelse(<test>, <num>, <small>);sin(2 * pi * <num> / 12);"
    "round(x);floor(z);ceiling(w);x - mean(x);z / sd(z);scale(<num>);scale(w, center = FALSE);scale(x, 1, 2);"
    "qlogis(w / 4);plogis(x);as.numeric(flag);as.integer(3 * x);flag * x;<small> * <num>;x * T",
    "test": "<num> > <small>;<num> <= z;k == <small>;k != 1;k %in% <set>;!<test>;<test> & <test>;<test> | <test>;"
    "flag;flag == T;flag != FALSE;b == 'u';stage == 2;stage %in% c(1, '3a');k == '2';f != 'm';code == 10;"
    "code %in% c(5, 20);ord >= 'mid';ord < 'high';'mid' < ord;x > median(x);w > quantile(w, 0.3);k & t - 1;"
    "!k %in% <set>;(<test>) == (<test>);b > 'u';f > 'a';k == c(1, 2);log(x) > 0;ordered(k) > 1",
    "set": "c(1, 2);1:2;-1:1;c(0, 3);2;(0:1 * 3)",
    "small": "1;2;0.5",
    "basis": "poly(x, 2);poly(z, 2, raw = T);poly(w, degree = 3);ns(x, 3);ns(w, df = 2);ns(z, knots = c(0.5, -0.5));"
    "bs(x, 4);bs(z, knots = 0);bs(w, df = 3, degree = 1);bs(x, knots = c(1, -1), degree = 2);ns(log(w), 2);"
    "ns(x, 2, Boundary.knots = c(-1, 1));ns(z, knots = quantile(z, c(0.3, 0.6)));scale(z);bs(k, 3, degree = 2)",
    "factor": "factor(k);as.factor(t);factor(k, c(2, 0, 1, 3));factor(k, levels = 0:5);relevel(f, 'a');"
    "relevel(factor(t), ref = 2);factor(<test>);factor(t, labels = c('p', 'q'));ordered(t);cut(x, c(-Inf, 0, 1, Inf));"
    "cut(k, c(0, 1, 3), include.lowest = TRUE);cut(k, c(0, 2, 4), right = FALSE);ifelse(<test>, 'yes', 'no');"
    "ifelse(<test>, b, 'other');factor(k, labels = c(1, 1, 2, 3));C(f, contr.sum)",
    "any": "I(f + 1);as.numeric(code);ifelse(flag, f, 0);log(w);I(b == flag);offset(z);x^2;I(k:2);sqrt(x)",
}


def generated(symbol, rng, depth=0):
    options = GRAMMAR[symbol].split(";")
    text = rng.choice([option for option in options if depth < 5 or "<" not in option.replace("< ", "")] or options)
    for inner in GRAMMAR:
        while f"<{inner}>" in text:
            text = text.replace(f"<{inner}>", generated(inner, rng, depth + 1), 1)
    return text


def record(count, seed):
    """From terms to their summary in R, or to [] where R gives an error or a warning."""
    rng = random.Random(seed)
    terms = list(dict.fromkeys(generated("terms", rng) for _ in range(count)))
    with tempfile.TemporaryDirectory() as folder:
        table().assign(flag=lambda t: t["flag"].astype(str).str.upper()).to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "terms.txt").write_text("\n".join(terms) + "\n")
        Path(folder, "record.R").write_text(_SCRIPT)
        lines = subprocess.check_output(["Rscript", Path(folder, "record.R"), folder], text=True).splitlines()
    return {text: [round(float(word), 5) for word in line.split()] for text, line in zip(terms, lines, strict=True)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=700)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RECORD)
    options = parser.parse_args()
    options.out.write_text(json.dumps(record(options.count, options.seed)).replace("], ", "],\n") + "\n")
