// Numbers and times as the page writes them.

const PROTOCOLS = { meshtastic: "Meshtastic", meshcore: "MeshCore", lorawan: "LoRaWAN", aprs: "APRS" };
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const protocolName = (protocol) => PROTOCOLS[protocol] ?? protocol;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const count = (value) => (value < 100_000 ? value.toLocaleString("en") : COMPACT.format(value));
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const megahertz = (hz) => (hz / 1e6).toFixed(3);

/** A dash for null, a real minus sign, and no negative zero. */
export function number(value, digits = 0, unit = "") {
  if (!Number.isFinite(value)) return "–";
  return `${Number(value.toFixed(digits)).toFixed(digits).replace("-", "−")} ${unit}`.trim();
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.floor(seconds))} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} d`;
}

/** At most `most` + 1 round values from `low` to `high`, and the decimals that tell them apart. */
export function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = [1, 2, 5, 10].map((each) => each * power).find((each) => (high - low) / each <= most);
  const values = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) values.push(n * step);
  return { values, decimals: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) };
}
