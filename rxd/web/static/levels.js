// From the waterfall's rows to a picture, and to the spectrum's two curves.

// From weak to strong. Green, amber and red are left to the boxes. The report has the same colours.
const STOPS = [[6, 9, 22], [22, 38, 96], [48, 104, 200], [128, 200, 250], [255, 255, 255]];
const LOST = [74, 78, 88];
const SHADES = 256;
const UNDER_NOISE_DB = 3; // the darkest colour
const LEAST_SPAN_DB = 18; // so that an empty band is dark, and not noise in every colour
const BRIGHTEST_SHARE = 0.8; // of the way to the highest peak, which stands far above a chirp's usual level
const MEAN_ROWS = 8; // a third of a second

export const BACKGROUND = `rgb(${STOPS[0]})`;

const PALETTE = Array.from({ length: SHADES }, (_, shade) => {
  const place = (shade / SHADES) * (STOPS.length - 1);
  const [from, to] = STOPS.slice(Math.floor(place));
  return from.map((part, index) => part + (to[index] - part) * (place % 1));
});

/** The noise's level, the peak of each bin, and a picture with the newest row on top. Null with no rows. */
export function measure({ rows, band, nextRow }) {
  const held = [...rows.values()].filter(Boolean);
  if (!held.length) return null;
  const peaks = Float32Array.from(held[0]);
  for (const row of held) for (let bin = 0; bin < band.bins; bin++) peaks[bin] = Math.max(peaks[bin], row[bin]);
  const medians = held.filter((_, index) => index % 8 === 0).map((row) => row.slice().sort()[band.bins >> 1]);
  const noiseDbfs = medians.reduce((sum, level) => sum + level) / medians.length;
  const topDbfs = Math.max(noiseDbfs + LEAST_SPAN_DB, ...peaks);

  const image = new ImageData(band.bins, nextRow - Math.min(...rows.keys()));
  const darkest = noiseDbfs - UNDER_NOISE_DB;
  const shadesPerDb = SHADES / (BRIGHTEST_SHARE * (topDbfs - darkest));
  const shade = (dbfs) => Math.min(Math.max(0, Math.floor((dbfs - darkest) * shadesPerDb)), SHADES - 1);
  for (const [number, row] of rows) {
    for (let bin = 0, at = (nextRow - 1 - number) * band.bins * 4; bin < band.bins; bin++) {
      const colour = row ? PALETTE[shade(row[bin])] : LOST;
      image.data[at++] = colour[0];
      image.data[at++] = colour[1];
      image.data[at++] = colour[2];
      image.data[at++] = 255;
    }
  }
  return { noiseDbfs, topDbfs, peaks, image };
}

/** The mean power in dBFS of the few rows before `stopRow`, or null if there are none. */
export function meanLevels({ rows, band }, stopRow) {
  const latest = Array.from({ length: MEAN_ROWS }, (_, age) => rows.get(stopRow - 1 - age)).filter(Boolean);
  if (!latest.length) return null;
  const power = (bin) => latest.reduce((sum, row) => sum + 10 ** (row[bin] / 10), 0) / latest.length;
  return Float32Array.from({ length: band.bins }, (_, bin) => 10 * Math.log10(power(bin)));
}
