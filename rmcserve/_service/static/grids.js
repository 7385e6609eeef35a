// Reads an estimate's nested lists. A place is a list with an index for each axis.

import { coordinate, halfWidth, isKnown } from "./numbers.js";

/** `order` lists an axis's indices by rising value: a grid may be given in any order. */
export function axesOf(estimate) {
  return Object.entries(estimate.grid ?? {}).map(([name, values]) => {
    const order = [...values.keys()].sort((a, b) => values[a] - values[b]);
    return { name, values, order, sorted: order.map((index) => values[index]) };
  });
}

/** The grid names that stand for parameters, and so are no coordinates. */
export const sweptNames = ({ details }) => Object.keys(details.sweep?.[0]?.at ?? {});

export const valueAt = (values, place) => place.reduce((inner, index) => inner?.[index], values) ?? null;
export const sizeOf = (axes) => axes.reduce((size, axis) => size * axis.values.length, 1);

/** In the order of the result, with the last axis changing fastest. */
export function* placesOf(axes, first = 0, end = sizeOf(axes)) {
  for (let position = first; position < end; position += 1) {
    const place = [];
    for (let at = axes.length - 1, rest = position; at >= 0; at -= 1) {
      place[at] = rest % axes[at].values.length;
      rest = Math.floor(rest / axes[at].values.length);
    }
    yield place;
  }
}

export function pointAt(estimate, place) {
  const [mean, low, high] = [estimate.mean, estimate.low, estimate.high].map((values) => valueAt(values, place));
  return { mean, low, high, error: halfWidth(mean, low, high), status: valueAt(estimate.status, place), place };
}

export const describePlace = (axes, place) =>
  axes.map((axis, at) => `${axis.name} = ${coordinate(axis.values[place[at]])}`).join(", ");

/** The mean, half-width and status of every value whose mean is known. */
export function knownValues(estimate) {
  const [means, lows, highs, statuses] = ["mean", "low", "high", "status"].map((key) => [estimate[key]].flat(Infinity));
  return means
    .map((mean, at) => ({ mean, error: halfWidth(mean, lows[at], highs[at]), status: statuses[at] }))
    .filter(({ mean }) => isKnown(mean));
}

/** Whether a value is unreliable while others of its estimate, with the `best` status, are not. */
export const isDoubtful = ({ status }, best) => status === "unreliable" && best !== "unreliable";

/** Covers all values, not only those in view. Given the `best` status, its ranges leave out the doubtful ones. */
export function summaryOf(estimate, best = "unreliable") {
  const summary = { known: 0, unbounded: 0, least: Infinity, most: -Infinity, widest: 0 };
  for (const { mean, error, status } of knownValues(estimate)) {
    summary.known += 1;
    summary.unbounded += error === null;
    if (isDoubtful({ status }, best)) continue;
    summary.least = Math.min(summary.least, mean);
    summary.most = Math.max(summary.most, mean);
    summary.widest = Math.max(summary.widest, error ?? 0);
  }
  return summary;
}
