// A line chart in SVG, over policy time. The legend reads out the point under the pointer.

import { duration, element } from "./text.js";

const HEIGHT = 190, TOP = 8, BOTTOM = HEIGHT - 20, RIGHT_MARGIN = 18, CHARACTER_WIDTH = 7;
const TIME_STEPS_S = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 10800, 21600, 43200, 86400, 259200];

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function valueTicks(most) {
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => power * factor * 4 >= most * 0.999);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, at) => at * step);
}

// Each series is {name, color, values}, and may have: area, steps, dashed, or base to stack on.
export function drawChart(box, times, series, format) {
  if (times.length < 2) {
    box.onpointermove = box.onpointerleave = null;
    box.replaceChildren(element("p", "", "The chart starts once some policy time has passed."));
    return;
  }
  const tops = series.map(({ values, base }) => values.map((v, at) => v + (base?.[at] ?? 0)));
  const ticks = valueTicks(Math.max(...tops.flat()) || 1);
  const width = box.clientWidth, right = width - RIGHT_MARGIN;
  const left = 8 + CHARACTER_WIDTH * Math.max(...ticks.map((tick) => format(tick).length));
  const first = times[0], span = times.at(-1) - first;
  const x = (time) => left + ((time - first) / span) * (right - left);
  const y = (value) => BOTTOM - (value / ticks.at(-1)) * (BOTTOM - TOP);

  const label = series.map(({ name }) => name).join(", ");
  const svg = shape("svg", { width, height: HEIGHT, role: "img", "aria-label": label });
  for (const tick of ticks) {
    svg.append(
      shape("line", { x1: left, x2: right, y1: y(tick), y2: y(tick) }),
      shape("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, format(tick)),
    );
  }
  const step = TIME_STEPS_S.find((size) => size / span >= 55 / (right - left)) ?? span / 3;
  for (let time = Math.ceil(first / step) * step; time <= first + span; time += step) {
    const place = { x: x(time), y: HEIGHT - 4, "text-anchor": "middle" };
    svg.append(shape("text", place, time ? duration(time) : "start"));
  }
  series.forEach(({ color, area, steps, dashed, base }, number) => {
    const points = tops[number].flatMap((value, at, all) => [
      ...(steps && at ? [[x(times[at]), y(all[at - 1])]] : []),
      [x(times[at]), y(value)],
    ]);
    if (area) {
      const floor = times.map((time, at) => [x(time), y(base?.[at] ?? 0)]).reverse();
      svg.append(shape("polygon", { class: color, points: [...points, ...floor].join(" ") }));
    }
    const style = dashed ? `${color} dashed` : color;
    svg.append(shape("polyline", { class: style, points: points.join(" ") }));
  });

  const cursor = svg.appendChild(shape("line", { class: "cursor", y1: TOP, y2: BOTTOM }));
  const legend = element("div", "legend");
  function readOut(pointerX) {
    // Kept on the box, so that the read-out survives the next redraw.
    box.pointerX = pointerX;
    const found = pointerX === undefined ? -1 : times.findIndex((time) => x(time) >= pointerX);
    const at = found < 0 ? times.length - 1 : found;
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, found < 0 ? -1 : x(times[at]));
    legend.replaceChildren(
      ...series.map(({ name, color, values }) =>
        element("span", "", element("i", color), `${name} ${format(values[at])}`)),
      found < 0 ? "" : `at ${duration(times[at])}`,
    );
  }
  box.onpointermove = (event) => readOut(event.clientX - box.getBoundingClientRect().left);
  box.onpointerleave = () => readOut(undefined);
  readOut(box.pointerX);
  box.replaceChildren(svg, legend);
}
