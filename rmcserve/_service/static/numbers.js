// Numbers as text. `rounded` gives the digits of `_result.text.rounded`, and a test holds the two together.

export const isKnown = (value) => Number.isFinite(value);
/** The longer side of an interval, since a value's own range may cut the other short. */
export const halfWidth = (mean, low, high) =>
  [mean, low, high].every(isKnown) ? Math.max(high - mean, mean - low) : null;

/** A double's exact value, as a whole number over 10^places. */
function exactly(value) {
  let places = 0;
  for (; !Number.isInteger(value); value *= 2) places += 1;
  return { digits: BigInt(value) * 5n ** BigInt(places), places };
}

const size = (whole) => (whole < 0n ? -whole : whole);
const length = (whole) => String(size(whole)).length;

/** whole / 10^places, with all its places. */
function fixed(whole, places) {
  const digits = String(size(whole)).padStart(places + 1, "0");
  return (whole < 0n ? "-" : "") + (places ? `${digits.slice(0, -places)}.${digits.slice(-places)}` : digits);
}

function nearest(whole, unit) {
  const [count, twiceRest] = [size(whole) / unit, 2n * (size(whole) % unit)];
  const isUp = twiceRest > unit || (twiceRest === unit && count % 2n === 1n);
  return (whole < 0n ? -1n : 1n) * (isUp ? count + 1n : count);
}

/** Two digits of the error, and the mean to the same place. The error is rounded up, so the interval only grows. */
export function rounded(mean, error) {
  if (!isKnown(mean)) return "not known";
  if (error === 0) return `${mean} ± 0`;
  if (!isKnown(error) || error < 0) return `${brief(mean)} ± unknown`;
  const parts = [exactly(mean), exactly(error)];
  // One place more, since an error of one digit is shown with two.
  const places = Math.max(...parts.map((part) => part.places)) + 1;
  const [centre, radius] = parts.map((part) => part.digits * 10n ** BigInt(places - part.places));
  const unit = 10n ** BigInt(length(radius) - 2);
  const power = length(radius) - 2 - places;
  const value = nearest(centre, unit);
  const bound = (radius + size(value * unit - centre) + unit - 1n) / unit;
  const exponent = Math.max(length(value), length(bound)) - 1 + power;
  if (exponent < -4 || exponent >= 9 || power > 0) {
    return `(${fixed(value, exponent - power)} ± ${fixed(bound, exponent - power)})e${exponent}`;
  }
  const order = length(bound) - 1 + power;
  const short = bound < 100n ? bound : (bound + 9n) / 10n;
  return `${fixed(value, -power)} ± ${order >= -5 ? fixed(bound, -power) : `${fixed(short, 1)}e${order}`}`;
}

/** A few significant digits, for numbers that have no error bar of their own. */
export function brief(value, digits = 3) {
  const near = Number(value.toPrecision(digits));
  const isPlain = near === 0 || (Math.abs(near) >= 1e-4 && Math.abs(near) < 1e6);
  return isPlain ? String(near) : near.toExponential().replace("e+", "e");
}

/** A half-width on its own: two digits, never less than it is. */
export function bound(error) {
  const near = Number(error.toPrecision(2));
  return brief(near >= error ? near : near + 10 ** (Number(error.toExponential().split("e")[1]) - 1), 2);
}

export const coordinate = (value) => brief(value, 10);
export const percent = (share) => `${Number((100 * share).toPrecision(12))}%`;
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
