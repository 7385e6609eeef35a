// What is drawn. Each function gives the traces and the layout of one figure, and touches no element.

import { describePlace, isDoubtful, pointAt, sweptNames } from "./grids.js";
import { bound, coordinate, counted, isKnown, rounded } from "./numbers.js";
import { inert } from "./plot.js";
import { describeStatus } from "./status.js";

const MOST_MARKERS = 40;
const MOST_ERROR_BARS = 12;
// Pale to deep, and unlike Viridis, so that the error is never taken for the field.
const ERROR_COLOURS = ["#fdf3e1", "#fbc98a", "#ef8354", "#bf3d5e", "#5c1a5c"].map((colour, at) => [at / 4, colour]);

const extent = (xs) => xs.at(-1) - xs[0];
const translucent = (hex, alpha) => `rgba(${hex.match(/\w\w/g).map((pair) => parseInt(pair, 16))},${alpha})`;
const dashOf = (status) => (status === "unreliable" ? "dot" : "solid");

/** Ticks at powers of ten, with more between them where the values span too little for that. */
function logAxis(title, values) {
  const decades = Math.log10(Math.max(...values) / Math.min(...values));
  const ticks = decades > 2 ? { dtick: Math.ceil(decades / 6) } : decades > 0.7 ? { dtick: "D2" } : { nticks: 4 };
  return { type: "log", title, minorloglabels: "complete", ...ticks };
}

const workAxis = (steps) => ({ ...logAxis("work (steps)", steps), exponentformat: "SI" });

function colourOf(status, theme) {
  return { unreliable: theme.danger, out_of_budget: theme.caution, cancelled: theme.faint }[status] ?? theme.accent;
}

/** A cross on each unreliable value, and a ring on each other one that fell short of the `best` status. */
function marks(points, best, position, theme, size = 9) {
  const marked = points.filter((point) => isDoubtful(point, best) || (point.status !== best && isKnown(point.mean)));
  return [...Map.groupBy(marked, (point) => point.status)].map(([status, group]) => {
    const [color, positions] = [colourOf(status, theme), group.map(position)];
    return {
      name: describeStatus(status).flag ?? status,
      x: positions.map(([x]) => x),
      y: positions.map(([, y]) => y),
      mode: "markers",
      marker: { symbol: status === "unreliable" ? "x-thin" : "circle-open", size, color, line: { color, width: 1.5 } },
      hoverinfo: "skip",
    };
  });
}

/** One closed outline for each run of points whose interval is known, so that no gap is bridged. */
function band(xs, points, colour) {
  const runs = [[]];
  points.forEach((point, at) => (point.error === null ? runs.push([]) : runs.at(-1).push(at)));
  const outline = (lower, upper) => runs.flatMap((run) => [...run.map(lower), ...run.map(upper).reverse(), null]);
  return {
    x: outline(
      (at) => xs[at],
      (at) => xs[at],
    ),
    y: outline(
      (at) => points[at].low,
      (at) => points[at].high,
    ),
    mode: "lines",
    line: { width: 0 },
    fill: "toself",
    fillcolor: translucent(colour, 0.2),
    hoverinfo: "skip",
    showlegend: false,
  };
}

function line(xs, ys, colour, dash, more = {}) {
  // A value with no neighbour would be lost without a marker.
  const isMarked = xs.length <= MOST_MARKERS || ys.some((y, at) => isKnown(y) && !isKnown(ys[at - 1] ?? ys[at + 1]));
  const style = { line: { color: colour, width: 2, dash }, marker: { size: 5 } };
  return { x: xs, y: ys, mode: isMarked ? "lines+markers" : "lines", hoverinfo: "none", ...style, ...more };
}

function errorBars(points, colour) {
  const array = points.map((point) => point.error);
  return { error_y: { array, color: colour, thickness: 1.5, width: 4, visible: points.length <= MOST_ERROR_BARS } };
}

export const hasHistory = ({ details, steps }) => details.convergence?.some((check) => check.steps < steps) ?? false;

/** Each check so far, and then the latest snapshot. */
function checksOf(result, index, latest) {
  const checks = (result.details.convergence ?? [])
    .filter((check) => check.steps < result.steps)
    .map((check) => ({ steps: check.steps, mean: check.mean[index], error: check.half_width[index] }));
  return [...checks, { ...latest, steps: result.steps }].filter((check) => check.steps > 0);
}

export function narrowing(result, index, theme) {
  const checks = checksOf(result, index, pointAt(result.estimates[index], [])).filter((check) => isKnown(check.mean));
  // An axis cannot label differences in the tenth digit, so these are drawn from the latest estimate.
  const last = checks.at(-1)?.mean;
  const isFine = checks.every((check) => Math.abs(check.mean - last) + check.error < 1e-5 * Math.abs(last));
  const points = checks.map(({ mean, error }) => {
    const centre = isFine ? mean - last : mean;
    return { mean: centre, low: centre - error, high: centre + error, error };
  });
  const { status } = result.estimates[index];
  const [steps, colour] = [checks.map((check) => check.steps), colourOf(status, theme)];
  return {
    traces: [
      band(steps, points, colour),
      line(
        steps,
        points.map((point) => point.mean),
        colour,
        dashOf(status),
      ),
    ],
    layout: { height: 200, xaxis: workAxis(steps), yaxis: { title: isFine ? "from the latest" : "", nticks: 6 } },
    describe: ({ pointIndex: at }) => [rounded(checks[at].mean, checks[at].error), counted(checks[at].steps, "step")],
  };
}

/** `widest` has the widest half-width, in the latest snapshot, of each of the first estimates. */
export function convergence(result, widest, atol, theme) {
  const histories = widest.map((error, index) => checksOf(result, index, { error }).filter((check) => check.error > 0));
  const traces = histories.map((checks, index) => {
    const colour = histories.length > 1 ? theme.series[index] : colourOf(result.status, theme);
    const { name } = result.estimates[index];
    const label = { name: inert(name.length > 32 ? `${name.slice(0, 31)}…` : name) };
    return line(
      checks.map((check) => check.steps),
      checks.map((check) => check.error),
      colour,
      dashOf(result.status),
      label,
    );
  });
  if (atol) {
    const x = histories[0].map((check) => check.steps);
    const style = { mode: "lines", line: { color: theme.faint, width: 1, dash: "dash" }, hoverinfo: "skip" };
    traces.push({ x, y: x.map(() => atol), name: "atol", ...style });
  }
  const yaxis = {
    ...logAxis(
      "widest half-width",
      traces.flatMap((trace) => trace.y),
    ),
    minexponent: 2,
  };
  const xaxis = workAxis(traces.flatMap((trace) => trace.x));
  return {
    traces,
    layout: { height: 220, showlegend: traces.length > 1, xaxis, yaxis },
    describe({ curveNumber, pointIndex }) {
      const { error, steps } = histories[curveNumber][pointIndex];
      return [`± ${bound(error)}`, counted(steps, "step")];
    },
  };
}

const describePoint = (axes, { mean, error, place, status }) =>
  [rounded(mean, error), describePlace(axes, place), describeStatus(status).flag].filter(Boolean);

/** Along one axis, with a curve for each value of `family` if that is given. The half-width gets a strip of its own. */
export function curves(estimate, { axes, across, family, held, best, summary }, theme) {
  const xs = axes[across].sorted;
  const members = family === null ? [held] : axes[family].order.map((index) => held.with(family, index));
  const rows = members.map((place) => axes[across].order.map((index) => pointAt(estimate, place.with(across, index))));
  // Among better values, an unreliable one gets no band, and only a dotted line passes through it.
  const colourAt = (at) => (family === null ? colourOf(best, theme) : theme.series[at]);
  const traces = rows.flatMap((row, at) => {
    const points = row.map((point) => (isDoubtful(point, best) ? { mean: null, error: null } : point));
    const colour = colourAt(at);
    const name = family === null ? "" : inert(`${axes[family].name} = ${coordinate(axes[family].sorted[at])}`);
    const strip = { yaxis: "y2", showlegend: false, line: { color: colour, width: 1.25 }, marker: { size: 3 } };
    return [
      band(xs, points, colour),
      line(
        xs,
        points.map((point) => point.mean),
        colour,
        dashOf(best),
        { name, ...errorBars(points, colour) },
      ),
      line(
        xs,
        points.map((point) => point.error),
        colour,
        "solid",
        strip,
      ),
    ].map((trace) => ({ ...trace, legendgroup: String(at), meta: at }));
  });
  // One wild value would hide the rest, so those far off the scale are marked on its edge, as unknown ones are.
  const reach = summary.most - summary.least || Math.abs(summary.most);
  const isOnScale = ({ mean }) => isKnown(mean) && mean >= summary.least - reach && mean <= summary.most + reach;
  rows.forEach((row, at) => {
    const style = { mode: "lines", line: { color: colourAt(at), width: 1, dash: "dot" }, showlegend: false };
    const means = row.map((point) => (isOnScale(point) ? point.mean : null));
    if (!row.some((point) => isDoubtful(point, best))) return;
    traces.push(line(xs, means, null, null, { ...style, legendgroup: String(at), meta: at }));
  });
  const xOf = ({ place }) => axes[across].values[place[across]];
  const { true: onScale = [], false: offScale = [] } = Object.groupBy(rows.flat(), isOnScale);
  const onEdge = { name: "off the scale or not known", yaxis: "y3", cliponaxis: false };
  const edgeMarks = marks(offScale, best, (point) => [xOf(point), 0], theme);
  traces.push(...marks(onScale, best, (point) => [xOf(point), point.mean], theme));
  traces.push(...edgeMarks.map((trace) => ({ ...trace, ...onEdge, marker: { ...trace.marker, symbol: "x" } })));
  // An index has no halves.
  const isIndex = xs.every(Number.isInteger) && extent(xs) <= MOST_ERROR_BARS;
  const layout = {
    height: 340,
    showlegend: family !== null || edgeMarks.length > 0,
    uirevision: across,
    xaxis: { title: axes[across].name, anchor: "y2", showline: true, ...(isIndex && { dtick: 1 }) },
    yaxis: { domain: [0.29, 1] },
    yaxis2: { domain: [0, 0.21], title: "half-width", rangemode: "tozero", nticks: 3, minexponent: 2 },
    yaxis3: { overlaying: "y", range: [0, 1], fixedrange: true, visible: false },
  };
  return { traces, layout, describe: ({ data, pointIndex }) => describePoint(axes, rows[data.meta][pointIndex]) };
}

/** The interfaces between subdomains, and their nodes. */
function skeleton({ variables, interfaces = [], nodes }, names) {
  if (!nodes || !names.every((name) => variables?.includes(name))) return [];
  const along = (points) =>
    Object.fromEntries(
      ["x", "y"].map((key, at) => [key, points.map((point) => point?.[variables.indexOf(names[at])] ?? null)]),
    );
  const marker = { size: 4.5, color: "#fff", line: { color: "#1b2130", width: 0.75 } };
  return [
    {
      name: "interfaces",
      ...along(interfaces.flatMap((ends) => [...ends, null])),
      mode: "lines",
      line: { color: "#fff", width: 1 },
    },
    { name: "nodes", ...along(nodes), mode: "markers", marker },
  ].map((trace) => ({ ...trace, hoverinfo: "skip" }));
}

const edges = (xs) => [1.5 * xs[0] - 0.5 * xs[1], 1.5 * xs.at(-1) - 0.5 * xs.at(-2)];

/** Of `mean` or of `error`. Its colours span all slices, so that slices can be compared. */
export function heatMap(result, estimate, { axes, across, up, held, summary, best }, statistic, theme, width) {
  const [x, y] = [axes[across], axes[up]];
  const rows = y.order.map((j) => x.order.map((i) => pointAt(estimate, held.with(across, i).with(up, j))));
  const [zmin, zmax] = statistic === "mean" ? [summary.least, summary.most] : [0, summary.widest];
  const map = {
    type: "heatmap",
    x: x.sorted,
    y: y.sorted,
    z: rows.map((points) => points.map((point) => point[statistic])),
    ...(zmin < zmax && { zmin, zmax }),
    colorscale: statistic === "mean" ? "Viridis" : ERROR_COLOURS,
    colorbar: { thickness: 10, outlinewidth: 0, xpad: 4, ypad: 0, exponentformat: "e", nticks: 6 },
    hoverinfo: "none",
    hoverongaps: false,
  };
  // No one colour stands out on a whole colour scale, so the cells under crosses are veiled.
  const veiled = rows.map((points) => points.map((point) => (isDoubtful(point, best) ? 0 : null)));
  const veil = { type: "heatmap", x: x.sorted, y: y.sorted, z: veiled, opacity: 0.8, showscale: false };
  const veils = veiled.flat().includes(0)
    ? [{ ...veil, colorscale: [0, 1].map((end) => [end, theme.card]), hoverinfo: "skip" }]
    : [];
  const position = ({ place }) => [x.values[place[across]], y.values[place[up]]];
  const markSize = Math.min(9, Math.max(2, (0.5 * width) / Math.max(x.sorted.length, y.sorted.length)));
  const marked = marks(rows.flat(), best, position, theme, markSize);
  const shape = extent(edges(y.sorted)) / extent(edges(x.sorted));
  const isCoordinate = ({ name }) => !["t", ...sweptNames(result)].includes(name);
  const isSpatial = [x, y].every(isCoordinate) && shape >= 0.2 && shape <= 5;
  const margin = { l: 48, r: 62, t: 8, b: 44 };
  const inside = (width - margin.l - margin.r) * (isSpatial ? shape : 0.75);
  const axis = ({ name, sorted }) => ({
    title: name,
    range: edges(sorted),
    showgrid: false,
    ticks: "",
    constrain: "domain",
  });
  const layout = {
    height: Math.round(Math.min(Math.max(inside, 100), 420)) + margin.t + margin.b,
    margin,
    uirevision: `${across} ${up}`,
    xaxis: axis(x),
    yaxis: { ...axis(y), ...(isSpatial && { scaleanchor: "x" }) },
  };
  return {
    traces: [map, ...veils, ...skeleton(result.details, [x.name, y.name]), ...marked],
    layout,
    describe: ({ pointIndex: [j, i] }) => describePoint(axes, rows[j][i]),
  };
}
