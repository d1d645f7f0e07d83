// Figures as text, and text as elements. Nothing on the page is ever parsed as markup.

export const NONE = "–";
const MAX_MONEY_DECIMALS = 10;

const digits = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 3 });

// The same steps as format_money in ebb_policy/units.py. A test holds the two together.
export function money(amount) {
  if (!Number.isFinite(amount)) return NONE;
  const size = Math.abs(amount), threeDigits = 2 - Math.floor(Math.log10(size || 1));
  const decimals = size >= 999.995 ? 0 : Math.min(Math.max(2, threeDigits), MAX_MONEY_DECIMALS);
  const rounded = Math.floor(size * 10 ** decimals + 0.5) / 10 ** decimals;
  if (!rounded) return "$0";
  const shown = { minimumFractionDigits: Math.min(2, decimals), maximumFractionDigits: decimals };
  return `${amount < 0 ? "−" : ""}$${rounded.toLocaleString("en-US", shown)}`;
}

export function percent(share) {
  if (!Number.isFinite(share)) return NONE;
  return `${(100 * share).toFixed(1).replace("-0.0", "0.0").replace("-", "−")}%`;
}

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, size / 0.9995)) / 3));
  return `${digits(size / 1000 ** power)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  const units = [[730 * 86400, 365 * 86400, "years"], [3 * 86400, 86400, "d"], [3600, 3600, "h"], [60, 60, "min"]];
  const [, size, unit] = units.find(([from]) => seconds >= from) ?? [0, 1, "s"];
  return `${digits(Math.round((10 * seconds) / size) / 10)} ${unit}`;
}

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}
