"""How often a real row is taken for a total, in simulated tables that have none: python -m benchmarks.totals"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.options import Options
from lgmm_ppl.fitting.prepare import prepare

_EVENTS = "cbind(events, cases - events) ~ {}(1 | site)"


class Simulated(NamedTuple):
    """A table with no totals, and how it would be fitted."""

    formula: str
    table: pd.DataFrame
    options: dict[str, Any]


def _crossed(rng: np.random.Generator, sites: int, **levels: list[Any]) -> pd.DataFrame:
    """With sizes that differ between centres by a factor of up to about 50."""
    index = pd.MultiIndex.from_product([[f"H{j}" for j in range(sites)], *levels.values()], names=["site", *levels])
    sizes = rng.lognormal(rng.uniform(1.5, 7), rng.uniform(0.1, 1), sites)
    return index.to_frame(index=False).assign(cases=np.repeat(np.ceil(sizes), len(index) // sites))


def _with_events(rng: np.random.Generator, table: pd.DataFrame, terms: str = "", **options: Any) -> Simulated:
    """Events out of cases, counts with an offset, or bare counts."""
    rate = rng.choice([0.02, 0.1, 0.5, 0.98])
    odds = rate / (1 - rate) * rng.lognormal(0, rng.uniform(0, 0.3), len(table))
    table = table.assign(cases=table["cases"].astype(int))
    table["events"] = rng.binomial(table["cases"], odds / (1 + odds))
    table["expected"] = (rate * table["cases"]).round(2) + 0.01
    counts = [f"events ~ offset(log(expected)) + {terms}(1 | site)", f"events ~ {terms}(1 | site)"]
    if rng.random() < 0.5:
        return Simulated(_EVENTS.format(terms), table, options)
    return Simulated(str(rng.choice(counts)), table, options | {"family": "poisson"})


def league(rng: np.random.Generator) -> Simulated:
    table = _crossed(rng, int(rng.integers(8, 150)))
    return _with_events(rng, table.assign(region=np.sort(rng.integers(len(table) // 3, size=len(table)))))


def few_centers(rng: np.random.Generator) -> Simulated:
    return _with_events(rng, _crossed(rng, int(rng.integers(3, 8))))


def dominant_center(rng: np.random.Generator) -> Simulated:
    table = _crossed(rng, int(rng.integers(4, 40)))
    table.loc[0, "cases"] = np.ceil(table["cases"][1:].sum() * rng.lognormal(0, 0.3))
    return _with_events(rng, table)


def panel(rng: np.random.Generator) -> Simulated:
    table = _crossed(rng, int(rng.integers(4, 40)), year=list(range(2018, rng.integers(2020, 2025))))
    table["cases"] = rng.poisson(table["cases"]) + 1
    return _with_events(rng, table, period="year")


def trial(rng: np.random.Generator) -> Simulated:
    """Allotted exactly 1:1, 2:1:1 or 3:1:1:1, with the arm as a term or not."""
    arms = ["none", "low", "middle", "high"][: rng.integers(2, 5)]
    table = _crossed(rng, int(rng.integers(4, 40)), arm=arms)
    table["cases"] *= np.where(table["arm"] == "none", len(arms) - 1, 1)
    return _with_events(rng, table, "arm + " if rng.random() < 0.7 else "")


def streams(rng: np.random.Generator) -> Simulated:
    """About half of each school's pupils are in the middle stream."""
    table = _crossed(rng, int(rng.integers(4, 60)), stream=["low", "middle", "high"])
    table["cases"] = rng.poisson(table["cases"] * np.where(table["stream"] == "middle", 2, 1)) + 1
    return _with_events(rng, table, "stream + " if rng.random() < 0.7 else "")


def rounded(rng: np.random.Generator) -> Simulated:
    """To the nearest 5, as a publisher would."""
    formula, table, options = league(rng)
    counts = table[["cases", "events"]]
    return Simulated(formula, table.assign(**(counts / 5).round() * 5), options)


def suppressed(rng: np.random.Generator) -> Simulated:
    formula, table, options = league(rng)
    return Simulated(formula, table.assign(events=table["events"].mask(table["events"].between(1, 4))), options)


DESIGNS: tuple[Callable[[np.random.Generator], Simulated], ...] = (
    league,
    few_centers,
    dominant_center,
    panel,
    trial,
    streams,
    rounded,
    suppressed,
)


def measure(count: int, seed: int) -> pd.DataFrame:
    """By design: how many tables were read, how many lost a row as a total, and how many got a warning of one."""
    records: list[dict[str, object]] = []
    rng = np.random.default_rng(seed)
    while len(records) < count:
        design = DESIGNS[len(records) % len(DESIGNS)]
        formula, table, options = design(rng)
        try:
            notes = " ".join(prepare(formula, table, Options.of(**options), 1).design.notes)
        except InputError:  # as when a tiny table has no events
            continue
        found = {"dropped": "as totals" in notes, "warned": "about the sum" in notes}
        records.append({"design": design.__name__, "tables": 1, **found})
    return pd.DataFrame(records).groupby("design", sort=False).sum()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(measure(arguments.tables, arguments.seed))
