// Numbers as people read them. A missing value is null and shows as a dash.

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const full = new Intl.NumberFormat('en', { maximumFractionDigits: 2 });
const orDash = (format) => (value) => (value == null ? '–' : format(value));

export const count = orDash((n) => full.format(n));
export const rate = orDash((n) => `${compact.format(n)}/s`);
export const percent = orDash((ratio) => `${Number((ratio * 100).toFixed(1))}%`);

// A latency is estimated from a histogram, which tells nothing below its first bound and little beyond two digits.
const rough = new Intl.NumberFormat('en', { maximumSignificantDigits: 2 });
export const latency = orDash((seconds) => {
  if (seconds < 0.00001) return '<10 µs';
  if (seconds < 0.000995) return `${rough.format(seconds * 1e6)} µs`;
  if (seconds < 0.995) return `${rough.format(seconds * 1e3)} ms`;
  return `${rough.format(seconds)} s`;
});

export function bytes(n) {
  const units = ['B', 'kB', 'MB', 'GB', 'TB'];
  let unit = 0;
  for (; n >= 1024 && unit < units.length - 1; unit++) n /= 1024;
  return `${Number(n.toFixed(1))} ${units[unit]}`;
}

export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}
