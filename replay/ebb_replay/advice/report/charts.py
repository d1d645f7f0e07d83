"""Line charts as inline SVG. Positions are percentages, so they fit any width with no script."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

Point = tuple[float, float]
_MAX_TICKS = 6


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[float]
    label: Callable[[float], str]
    logarithmic: bool = False

    def percent(self, value: float) -> float:
        if self.logarithmic:
            return 100 * math.log(value / self.low) / math.log(self.high / self.low)
        return 100 * (value - self.low) / (self.high - self.low)

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


@dataclass(frozen=True)
class Line:
    name: str
    color: str
    points: Sequence[Point]
    style: str = "solid"
    """`solid`, `dashed`, `area`, or `dots` for points that are not joined."""


def linear(low: float, high: float, label: Callable[[float], str]) -> Axis:
    """Widened to round numbers."""
    span = high - low or 1.0
    power = 10 ** math.floor(math.log10(span / 5))
    step = next(power * each for each in (1, 2, 5, 10, 20) if power * each * 5 >= span)
    first, last = math.floor(low / step), math.ceil((low + span) / step)
    return Axis(first * step, last * step, [step * at for at in range(first, last + 1)], label)


def logarithmic(low: float, high: float, label: Callable[[float], str]) -> Axis:
    high = max(high, low * 10)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        ticks = [each * 10.0**power for power in powers for each in multiples]
        ticks = [tick for tick in ticks if low <= tick <= high]
        if len(ticks) <= _MAX_TICKS:
            break
    return Axis(low, high, ticks[:: math.ceil(len(ticks) / _MAX_TICKS)], label, logarithmic=True)


def time_axis(span_s: float) -> Axis:
    span_s = span_s or 1.0
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    unit, unit_s = next((each for each in units if span_s >= 3 * each[1]), units[-1])
    whole = linear(0, span_s / unit_s, str)
    ticks = [tick * unit_s for tick in whole.ticks if tick * unit_s <= span_s * 1.01]
    return Axis(0, max(span_s, ticks[-1]), ticks, lambda at_s: f"{at_s / unit_s:g} {unit}")


def chart(title: str, x: Axis, y: Axis, lines: Sequence[Line]) -> str:
    """Lines are cut off at the axes' ends."""
    parts = []
    for tick in y.ticks:
        at = f"{100 - y.percent(tick):.2f}%"
        parts.append(f'<line x2="100%" y1="{at}" y2="{at}"/>')
        parts.append(f'<text class="y" x="-8" y="{at}" dy="4">{escape(y.label(tick))}</text>')
    for tick in x.ticks:
        at = f"{x.percent(tick):.2f}%"
        parts.append(f'<line x1="{at}" x2="{at}" y2="100%"/>')
        parts.append(f'<text class="x" x="{at}" y="100%" dy="17">{escape(x.label(tick))}</text>')
    parts.append('<svg viewBox="0 0 100 100" preserveAspectRatio="none">')
    parts += [_path(line, x, y) for line in lines if line.style != "dots" and line.points]
    parts.append("</svg>")
    parts += [_dots(line, x, y) for line in lines if line.style == "dots"]
    legend = "".join(
        f'<span><i class="{line.color} {line.style}"></i>{escape(line.name)}</span>'
        for line in lines
        if line.name
    )
    return (
        f'<div class="chart"><svg role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'
        f'</div><div class="legend">{legend}</div>'
    )


def _path(line: Line, x: Axis, y: Axis) -> str:
    placed = [(x.percent(across), 100 - y.percent(up)) for across, up in line.points]
    if line.style == "area":
        placed = [(placed[0][0], 100), *placed, (placed[-1][0], 100)]
    points = " ".join(f"{across:.2f},{down:.2f}" for across, down in placed)
    tag = "polygon" if line.style == "area" else "polyline"
    return f'<{tag} class="{line.color} {line.style}" points="{points}"/>'


def _dots(line: Line, x: Axis, y: Axis) -> str:
    return "".join(
        f'<circle class="{line.color}" r="5" cx="{x.percent(across):.2f}%" '
        f'cy="{100 - y.percent(up):.2f}%"><title>{escape(x.label(across))}: '
        f"{escape(y.label(up))}</title></circle>"
        for across, up in line.points
        if x.holds(across) and y.holds(up)
    )
