// Polls status.json and draws it.

import { drawChart } from "./chart.js";
import { NONE, bytes, duration, element, money, percent } from "./text.js";

const POLL_MS = 2000, TIMEOUT_MS = 10000, HOUR_S = 3600, MONTH_HOURS = 730;
const DATE_STYLE = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };
const CAUSES = {
  pool_full: "Evicted from a full pool", server_evicted: "Evicted by a server",
  instance_lost: "Lost with an instance", discarded: "Deleted as possibly stale",
};
// As long as the alert lasts. The table keeps it for good.
const LOSS_NOTICE_S = 900;
const NO_COSTS = "This process is not the active scaler, so it has no costs to show.";
const byId = (id) => document.getElementById(id);

// Leaves equal content alone, so that a selection lasts and a screen reader does not repeat it.
function fill(id, children) {
  const box = byId(id), fresh = box.cloneNode();
  fresh.append(...children);
  if (!fresh.isEqualNode(box)) box.replaceChildren(...fresh.childNodes);
}

function notify(texts) {
  fill("notices", texts.filter(Boolean).map((text) => element("p", "", text)));
}

function figure(name, value, note, color = "") {
  const parts = [["dt", "", name], ["dd", `value ${color}`, value], ["dd", "note", note]];
  return element("div", "", ...parts.map((part) => element(...part)));
}

function savingFigure(name, { saving, cost }, unknown, size) {
  if (saving === null) return figure(name, NONE, unknown);
  const color = cost > 0 && Math.abs(saving / cost) >= 0.0005 ? (saving < 0 ? "red" : "green") : "";
  // Beside a baseline that costs next to nothing, a share says nothing.
  const share = Math.abs(saving) < 10 * cost ? percent(saving / cost) : NONE;
  const amount = `${money(Math.abs(saving))} ${saving < 0 ? "more" : "less"}`;
  return figure(name, share, `an estimated ${amount} than ${size}`, color);
}

const fixed = (baseline) => `a fixed ${bytes(baseline.bytes).replace(" ", "\u00a0")}`;

// It is found anew in each run, from the reads.
function bestSize({ estimated_baselines: { best }, hits, misses, cost_before_restart: earlier }) {
  if (!(hits + misses)) return "a fixed cache";
  return fixed(best) + (earlier.total ? ", the best since the restart" : "");
}

function describePrices({ prices, default_prices: defaults }) {
  const mark = (name) => (defaults.includes(name) ? " (a default)" : "");
  return "Prices: " + [
    `${money(prices.memory_gb_hour)} a GB-hour${mark("memory_gb_hour")}`,
    `${money(prices.miss * 1e6)} a million misses${mark("miss")}`,
    prices.miss_per_gb && `${money(prices.miss_per_gb)} a GB fetched`,
    prices.miss_per_second && `${money(prices.miss_per_second)} a second of a miss`,
    prices.write && `${money(prices.write * 1e6)} a million writes`,
  ].filter(Boolean).join(", ");
}

function drawFigures(status) {
  const { cost, estimated_baselines: baselines } = status;
  const hourly = (cost.total / status.elapsed_s) * HOUR_S;
  const reads = status.hits + status.misses;
  const range = status.resizable ? `; ${status.min_instances} to ${status.max_instances} allowed` : "";
  fill("figures", [
    figure("Cost so far", money(cost.total),
      `${money(cost.memory)} memory, ${money(cost.miss)}\u00a0misses` +
        (cost.write ? `, ${money(cost.write)}\u00a0writes` : "")),
    figure("Projected month", money(hourly * MONTH_HOURS), `at the mean of ${money(hourly)} an hour`),
    savingFigure("Saving vs today's size", baselines.today,
      status.estimates_withheld ? "not known" : "set baseline.memory to see the saving",
      fixed(baselines.today)),
    savingFigure("Saving vs best size", baselines.best, "not known", bestSize(status)),
    figure("Instances", status.running_instances,
      `of ${bytes(status.instance_memory_bytes)} each${status.resizing ? "; resizing" : range}`),
    figure("Hit ratio", percent(status.hits / reads),
      reads ? `keys are kept ${duration(status.mean_ttl_s)} after a read` : "no reads yet"),
  ]);
  byId("prices").textContent = describePrices(status);
}

// The history, ending on the same values as the figures above it.
function withPresent(status) {
  const { today, best } = status.estimated_baselines;
  const present = {
    elapsed_s: status.elapsed_s, instances: status.running_instances,
    virtual_bytes: status.virtual_bytes, managed_cost: status.estimated_managed_cost,
    today_cost: today.cost, best_cost: best.cost,
  };
  const earlier = status.history.elapsed_s.filter((time) => time < status.elapsed_s).length;
  return Object.fromEntries(Object.entries(present).map(([name, value]) =>
    [name, [...status.history[name].slice(0, earlier), value]]));
}

function drawCharts(status) {
  const past = withPresent(status), times = past.elapsed_s;
  const provisioned = past.instances.map((count) => count * status.instance_memory_bytes);
  drawChart(byId("memory"), times, [
    { name: "Provisioned", color: "blue", values: provisioned, steps: true, area: true },
    { name: "Worth keeping", color: "green", values: past.virtual_bytes },
  ], bytes);

  // Only whole steps, as a rate over the last moment would be noise.
  const { elapsed_s: steps, memory_cost, miss_cost, write_cost } = status.history;
  const perHour = (totals) => totals.slice(1).map((total, at) =>
    (Math.max(0, total - totals[at]) / (steps[at + 1] - steps[at])) * HOUR_S);
  const rent = perHour(memory_cost), misses = perHour(miss_cost);
  const both = rent.map((cost, at) => cost + misses[at]);
  const writes = { name: "Writes", color: "grey", values: perHour(write_cost), base: both, area: true };
  drawChart(byId("hourly"), steps.slice(1), [
    { name: "Memory", color: "blue", values: rent, area: true },
    { name: "Misses", color: "orange", values: misses, base: rent, area: true },
    ...(status.cost.write ? [writes] : []),
  ], money);

  const ours = status.mode === "observe" ? "ebbcache (estimated)" : "ebbcache";
  drawChart(byId("total"), times, [
    { name: ours, color: "green", values: past.managed_cost },
    { name: "Best size", color: "orange", values: past.best_cost },
    { name: "Today's size", color: "grey", values: past.today_cost, dashed: true },
  ].filter(({ values }) => values.at(-1) !== null), money);
}

const row = (cells, className = "", tag = "td") =>
  element("tr", className, ...cells.map((cell) => element(tag, "", cell)));

function drawTable(id, headings, rows) {
  fill(id, [element("thead", "", row(headings, "", "th")), element("tbody", "", ...rows)]);
}

function drawTables(status) {
  const decisions = status.decisions.map(({ at_s, age_s, before, instances, reason }) => {
    const count = before === instances ? instances : `${before} → ${instances}`;
    const when = status.clock === "replay"
      ? duration(Math.max(0, status.elapsed_s - age_s))
      : new Date(1000 * at_s).toLocaleString([], DATE_STYLE);
    return row([when, count, reason], before === instances ? "" : "resize");
  });
  const none = row([NONE, NONE, "The first decision comes when the first epoch ends."]);
  drawTable("decisions", ["At", "Pool", "Reason"], decisions.length ? decisions.reverse() : [none]);

  const before = status.cost_before_restart;
  const spare = money(Math.max(0,
    status.classes.reduce((rest, one) => rest - one.memory_cost, status.cost.memory - before.memory)));
  const writes = (cell) => (status.cost.write ? [cell] : []);
  drawTable("classes", ["Class", "Hits", "Rent", "Misses", ...writes("Writes"), "Total"], [
    ...status.classes.map((one) => {
      const costs = [one.memory_cost, one.miss_cost, ...writes(one.write_cost)];
      const total = costs.reduce((sum, cost) => sum + cost);
      return row([one.name, percent(one.hits / (one.hits + one.misses)), ...[...costs, total].map(money)]);
    }),
    ...(before.total ? [row(["Before the last restart", "",
      ...[before.memory, before.miss, ...writes(before.write), before.total].map(money)])] : []),
    row(["Spare memory and overhead", "", spare, "", ...writes(""), spare]),
  ]);
  drawTable("instances", ["Name", "State", "Slots", "Memory"], status.instances.map((one) =>
    row([one.name, one.up ? "up" : "down", one.slots, bytes(one.used_bytes)], one.up ? "" : "red")));
}

function drawLosses(status) {
  const count = (number) => number.toLocaleString("en-US");
  const line = (name, times, keys, last) =>
    row([name, count(times), keys, last], times ? "red" : "");
  drawTable("losses", ["What", "Times", "Keys", "Latest"], [
    ...Object.entries(status.losses).map(([cause, { events, keys, last, last_age_s }]) =>
      cause === "server_evicted" && !events && status.unsorted_evictions
        ? row([CAUSES[cause], NONE, count(status.unsorted_evictions),
          "They may be of any kind: in this mode the server chooses."])
        : line(CAUSES[cause] ?? cause, events, keys === undefined ? (events ? "unknown" : 0) : count(keys),
          last ? `${duration(last_age_s)} ago: ${last}` : NONE)),
    line("Writes refused with OOM", status.proxy.refused_writes, NONE, NONE),
    line("Resizes refused", status.resize_refusals, NONE, NONE),
  ]);
}

const failingJobs = (status) => Object.entries(status.failing_jobs).map(([name, { faults, error }]) =>
  `The job “${name}” has failed ${faults} times in a row (${error}). The log says where.`);

function draw(status) {
  const time = status.clock === "replay" ? "of replayed time" : "since the start";
  fill("summary", [
    `${status.policy} policy · ${status.billing} billing · ${duration(status.elapsed_s)} ${time}`,
  ]);
  notify([
    ...status.instances.map(({ name, up }) => !up && `${name} cannot be reached, or is busy.`),
    ...Object.values(status.losses).map(({ last, last_age_s }) =>
      last_age_s < LOSS_NOTICE_S && `Keys were lost ${duration(last_age_s)} ago: ${last}`),
    ...failingJobs(status),
    status.mode === "observe" && "Observing only: decisions and savings are what would have been.",
    status.mode === "route" &&
      "Routing only: hits and misses are not counted, so costs leave them out.",
    status.mode !== "route" && status.estimates_withheld &&
      `No saving is shown: ${status.estimates_withheld}.`,
    status.proposed_pool &&
      `If switched on, ebbcache would now run ${status.proposed_pool.instances} × ` +
      `${bytes(status.proposed_pool.instance_memory_bytes)} in place of your servers, ` +
      `and at most ${status.proposed_pool.max_instances}.`,
    status.billed_by_peak && "A server has no maxmemory, so it is billed for the most that it has held.",
    status.pinned_instances !== null &&
      `The pool is pinned at ${status.pinned_instances}. “ebbcache scale auto” frees it.`,
    status.last_failure && `The pool's last problem: ${status.last_failure}`,
    status.home?.failure,
    ...[...status.home?.refused_scripts ?? [], ...status.home?.scripts ?? []].map(({ notice }) => notice),
  ]);
  drawFigures(status);
  drawCharts(status);
  drawTables(status);
  drawLosses(status);
}

let latest;

async function poll() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    const status = await response.json();
    if (status.cost) draw((latest = status));
    else notify([NO_COSTS, ...failingJobs(status)]);
    document.body.classList.toggle("stale", !status.cost);
  } catch (error) {
    notify([`No status from ebbcache (${error.message}). Trying again.`]);
    document.body.classList.add("stale");
  }
  setTimeout(poll, POLL_MS);
}

addEventListener("resize", () => latest && drawCharts(latest));
poll();
