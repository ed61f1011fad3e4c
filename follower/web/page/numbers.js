// Number formatting and array helpers.
const createFormat = (options) => new Intl.NumberFormat("en", { signDisplay: "negative", ...options });
const TWO_SIGNIFICANT_DIGITS = createFormat({ maximumSignificantDigits: 2 });
const TWO_DECIMALS = createFormat({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
const INTEGER = createFormat({ maximumFractionDigits: 0 });
const ZERO_TOLERANCE = 1e-9;

// Math.max(...values) overflows the stack for large arrays.
export const findMax = (values) => values.reduce((maximum, value) => Math.max(maximum, value), -Infinity);

// Magnitudes below `smallThreshold` get two significant digits instead of two decimals.
export function formatNumber(value, smallThreshold = 0.001) {
  const magnitude = Math.abs(value);
  const isSmall = magnitude < smallThreshold && magnitude > ZERO_TOLERANCE;
  const formatter = magnitude >= 1000 ? INTEGER : isSmall ? TWO_SIGNIFICANT_DIGITS : TWO_DECIMALS;
  return formatter.format(value).replace("-", "−");
}

// For payoffs and weights, which need a sign and more precision near zero.
export const formatSigned = (value) => (value > ZERO_TOLERANCE ? "+" : "") + formatNumber(value, 0.1);

export function createFixedFormatter(decimals) {
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "exceptZero" };
  const formatter = createFormat(options);
  return (value) => formatter.format(value).replace("-", "−");
}

export const formatInteger = (value) => INTEGER.format(value);

export const formatCount = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const formatPercent = (fraction) =>
  `${(100 * fraction).toFixed(fraction > 0.0005 && fraction < 0.9995 ? 1 : 0)}%`;
