"""The ways in which a trace cannot support advice."""

from dataclasses import dataclass

from ebb_policy.units import HOUR_S, format_bytes, format_seconds
from ebb_replay.advice.analysis import Advice

DAY_S = 24 * HOUR_S
CAPTURE = "ebbcache trace capture URL FILE"
_MIN_REQUESTS = 1000
_MIN_EPOCHS = 6
_MOST_UNSIZED_SHARE = 0.2
# A doubt about this share of the cost can change no verdict by much.
_TOLERANCE = 0.05
# A server's LRU is rougher than ours, and its keys take a little more room.
_MOST_REAL_MISSES = 1.5


@dataclass(frozen=True)
class Shortfall:
    kind: str
    reason: str
    remedy: str


def shortfall(advice: Advice) -> Shortfall | None:
    return _too_few(advice) or _too_blind(advice) or _too_cold(advice)


def _longer(advice: Advice) -> str:
    days = max(2, round(3 * advice.evidence.span_s / DAY_S))
    return (
        f"Keep your cache as it is, and give {days} days of logs, or record them from Redis: "
        f"{CAPTURE} --duration {days}d"
    )


def _too_few(advice: Advice) -> Shortfall | None:
    evidence, setup = advice.evidence, advice.setup
    epochs = _MIN_EPOCHS if setup.prices.billing == "instance" else 0
    least_s = max(HOUR_S, epochs * setup.scaler.epoch)
    if evidence.reads < _MIN_REQUESTS:
        reason = f"A verdict needs {_MIN_REQUESTS:,} reads, and the trace has {evidence.reads:,}."
    elif evidence.span_s < least_s:
        span = format_seconds(evidence.span_s)
        reason = f"A verdict needs {format_seconds(least_s)}, and the trace lasts {span}."
    elif not advice.ebbcache.requests:
        reason = "No read is left after the warm-up."
    else:
        return None
    return Shortfall("too-short", reason, _longer(advice))


def _too_blind(advice: Advice) -> Shortfall | None:
    evidence, now = advice.evidence, advice.simulated_now
    if (share := evidence.unsized_share) > _MOST_UNSIZED_SHARE:
        reason = f"The trace never shows the size of {share:.0%} of what is read."
        return Shortfall(
            "too-blind", reason, f"Keep your cache as it is, and record it with sizes: {CAPTURE}"
        )
    real = evidence.real_misses(now.requests, now.misses) if now else None
    if now and real and real > _MOST_REAL_MISSES * now.misses:
        price = now.miss_cost / now.misses if now.misses else advice.setup.prices.miss
        if (real - now.misses) * price > _TOLERANCE * now.total_cost:
            reason = (
                f"Your cache missed {real / now.requests:.1%} of reads, where these requests "
                f"explain {now.miss_ratio:.1%} in {format_bytes(now.mean_bytes)}."
            )
            remedy = "Keep your cache as it is. Check its size, and what else takes its memory."
            return Shortfall("too-blind", reason, remedy)
    return None


def _too_cold(advice: Advice) -> Shortfall | None:
    """Whether a cache that the trace never fills might be the cheapest after all."""
    evidence, now = advice.evidence, advice.simulated_now
    knows = evidence.known.miss_ratio is not None or evidence.known.shows_fills
    if not now and not knows and evidence.span_s >= 0.95 * DAY_S:
        return None  # nobody has spoken of a warm cache, so a key's first read is a miss
    largest = now or advice.curve[-1]
    misses = evidence.fewest_misses(
        largest.requests, largest.misses, largest.mean_bytes - evidence.known.other_bytes
    )
    size_bytes = largest.mean_bytes
    if knows or not now:
        # Any size between may do as well as the largest.
        size_bytes = min(size_bytes, evidence.judged_bytes + evidence.known.other_bytes)
    doubtful_cost = largest.miss_cost * (1 - misses / largest.misses) if largest.misses else 0.0
    least_cost = (
        largest.total_cost
        - doubtful_cost
        - largest.memory_cost * (1 - size_bytes / largest.mean_bytes)
    )
    best_cost = advice.best_fixed.total_cost
    # Under a day, even a smaller cache that does well may do so only at this hour.
    is_sure = least_cost >= (1 - _TOLERANCE) * best_cost and not (
        now and evidence.span_s < 0.95 * DAY_S
    )
    if is_sure or doubtful_cost <= _TOLERANCE * best_cost:
        return None
    span, seen = (
        format_seconds(evidence.span_s),
        format_bytes(evidence.first.bytes_by(evidence.span_s)),
    )
    reason = (
        f"In {span} the trace meets {seen} of keys, and new ones are still coming. A warm cache "
        f"{'had' if knows else 'may have'} many of them already, so a small one would look "
        "better than it is."
    )
    reason += "" if knows else " If you know your cache's hit ratio, --hit-ratio may settle it."
    return Shortfall("too-short", reason, _longer(advice))
