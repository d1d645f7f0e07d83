"""The crossover, heterogeneity and regrets, as the terminal and the report both say them."""

from ebb_policy.units import format_bytes
from ebb_replay.advice.analysis import Advice
from ebb_replay.advice.dollars import excess

HEADING = "Measures from the research"
# From here up, the paper found that most of LRU's regret comes from ignoring prices.
_UNEQUAL = 0.5


def total_regrets(advice: Advice) -> dict[str, float]:
    """Memory and misses together, over the whole trace, against the lower bound."""
    results = {"now": advice.now, "best_fixed": advice.best_fixed, "ebbcache": advice.ebbcache}
    least = advice.bound.total_cost
    return {name: excess(each.total_cost, least) for name, each in results.items() if each}


def dollar_words(advice: Advice) -> list[str]:
    dollars, window = advice.dollars, advice.dollars.window
    crossover = "There is no crossover size: prices.miss_per_gb is zero."
    if dollars.crossover_bytes is not None:
        size = format_bytes(dollars.crossover_bytes)
        crossover = (
            f"The crossover size is {size}: above it, a miss's bytes cost more than its fee."
        )
    spread = "differ widely in price" if dollars.heterogeneity >= _UNEQUAL else "cost much the same"
    names = {"now": "your cache", "best_fixed": "best fixed size", "ebbcache": "ebbcache"}
    totals = ", ".join(f"{names[name]} {each:.0%}" for name, each in total_regrets(advice).items())
    by_policy = "Each eviction policy's regret needs OR-Tools. In a clone: pip install '.[bounds]'"
    if window:
        spans = [
            each.policy + " " + "–".join(dict.fromkeys([f"{each.least:.0%}", f"{each.most:.0%}"]))
            for each in window.regrets
        ]
        held = format_bytes(window.capacity_bytes)
        by_policy = (
            f"Regret in miss cost alone, against the optimum for {held} "
            f"on the first {window.rows:,} rows: {', '.join(spans)}."
        )
    return [
        crossover,
        f"Heterogeneity H is {dollars.heterogeneity:.2f}: misses {spread}.",
        f"Regret, the cost beyond the lower bound: {totals}.",
        by_policy,
    ]
