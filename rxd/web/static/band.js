// The spectrum over the waterfall, with the channels marked and each burst boxed.

import { find } from "./dom.js";
import { number, ticks } from "./format.js";
import { BACKGROUND, meanLevels, measure } from "./levels.js";

// In CSS pixels.
const GUTTER = 36;
const AXIS_HEIGHT = 22;
const LEAST_BOX_HEIGHT = 5;
const REACH = 14; // how far a finger may miss a box

const SPECTRUM_SHARE = 0.27;
const MOST_LABELS = 16; // of channels
const SCROLL_MS = 40;
const CATCH_UP = 1 / 16; // of the rows not yet shown, at each step. It smooths out their arrival in strips
const STILL = matchMedia("(prefers-reduced-motion: reduce)");

export class BandView {
  #canvas = find("#band canvas");
  #pen = this.#canvas.getContext("2d");
  #picture = document.createElement("canvas");
  #model = null;
  #levels = null;
  #topRow = 0; // one past the newest row that is shown
  #selected = null;
  #boxes = [];

  constructor(onSelect) {
    new ResizeObserver(() => this.#draw()).observe(this.#canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#draw());
    setInterval(() => this.#scroll(), SCROLL_MS);
    this.#canvas.addEventListener("click", (event) => {
      const burst = this.#burstAt(event);
      if (burst) onSelect(burst.id);
    });
    this.#canvas.addEventListener("pointermove", (event) => {
      const burst = this.#burstAt(event);
      this.#canvas.classList.toggle("pointing", Boolean(burst));
      this.#canvas.title = burst ? `${burst.mode}, ${number(burst.snr_db, 1, "dB")}: ${burst.outcome}` : "";
    });
  }

  show(model) {
    const jump = model !== this.#model || STILL.matches || model.nextRow < this.#topRow;
    this.#model = model;
    this.#levels = measure(model);
    if (this.#levels) {
      const { image } = this.#levels;
      Object.assign(this.#picture, { width: image.width, height: image.height });
      this.#picture.getContext("2d").putImageData(image, 0, 0);
    }
    if (jump || model.nextRow - this.#topRow > model.band?.shown_rows / 4) this.#topRow = model.nextRow;
    this.#draw();
  }

  select(id) {
    this.#selected = id;
    this.#draw();
  }

  #scroll() {
    const behind = (this.#model?.nextRow ?? 0) - this.#topRow;
    if (behind <= 0) return;
    this.#topRow += Math.min(behind, Math.max(behind * CATCH_UP, 0.5));
    this.#draw();
  }

  #burstAt({ offsetX: x, offsetY: y }) {
    const miss = (box) =>
      Math.hypot(Math.max(box.x - x, x - box.x - box.width, 0), Math.max(box.y - y, y - box.y - box.height, 0));
    // Of boxes that overlap, the smallest could not be reached otherwise.
    const near = this.#boxes.filter((box) => miss(box) <= REACH);
    return near.sort((a, b) => miss(a) - miss(b) || a.height - b.height)[0]?.burst;
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const pen = this.#pen;
    const style = getComputedStyle(this.#canvas);
    Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `11.5px ${style.fontFamily}`;
    pen.textBaseline = "middle";
    this.#boxes = [];
    const colour = (name) => style.getPropertyValue(`--${name}`);
    const band = this.#model?.band;
    if (!band || !this.#levels) {
      this.#text("Waiting for samples", width / 2, height / 2, "center", colour("dim"));
      return;
    }
    const spectrum = { x: GUTTER, y: 0, width: width - GUTTER, height: Math.round(height * SPECTRUM_SHARE) };
    const below = spectrum.height + AXIS_HEIGHT;
    const waterfall = { ...spectrum, y: below, height: height - below };
    const xOf = (hz) => GUTTER + ((hz - band.center_hz) / band.sample_rate_hz + 0.5) * spectrum.width;
    this.#drawSpectrum(spectrum, xOf, colour);
    this.#drawFrequencies(spectrum, xOf, colour);
    this.#drawWaterfall(waterfall, colour);
    this.#within(waterfall, () => this.#drawBoxes(waterfall, xOf, colour));
  }

  #text(text, x, y, align, colour) {
    Object.assign(this.#pen, { textAlign: align, fillStyle: colour }).fillText(text, x, y);
  }

  #fill(colour, x, y, width, height) {
    Object.assign(this.#pen, { fillStyle: colour }).fillRect(x, y, width, height);
  }

  #within(area, draw) {
    const pen = this.#pen;
    pen.save();
    pen.beginPath();
    pen.rect(area.x, area.y, area.width, area.height);
    pen.clip();
    draw();
    pen.restore();
  }

  #drawSpectrum(area, xOf, colour) {
    const pen = this.#pen;
    const { noiseDbfs, topDbfs, peaks } = this.#levels;
    const low = Math.round(noiseDbfs) - 5;
    const high = 5 * Math.ceil((topDbfs + 0.25 * (topDbfs - low)) / 5); // with room for the channels' labels
    const yOf = (dbfs) => area.y + ((high - dbfs) / (high - low)) * area.height;
    const curve = (levels) => {
      const path = new Path2D();
      levels.forEach((dbfs, bin) => path.lineTo(area.x + (bin / levels.length) * area.width, yOf(dbfs)));
      return path;
    };
    this.#fill(colour("panel"), area.x, area.y, area.width, area.height);
    this.#text("dBFS", area.x - 5, 7, "right", colour("dim"));
    for (const dbfs of ticks(low, high, 4).values.filter((each) => yOf(each) > 20)) {
      this.#fill(colour("line"), area.x, Math.round(yOf(dbfs)), area.width, 1);
      this.#text(number(dbfs), area.x - 5, yOf(dbfs), "right", colour("dim"));
    }
    this.#within(area, () => {
      this.#drawChannels(area, xOf, colour);
      Object.assign(pen, { strokeStyle: colour("dim"), globalAlpha: 0.55, lineJoin: "round" }).stroke(curve(peaks));
      const mean = meanLevels(this.#model, Math.floor(this.#topRow));
      if (!mean) return;
      const path = curve(mean);
      Object.assign(pen, { strokeStyle: colour("mark"), globalAlpha: 1, lineWidth: 1.3 }).stroke(path);
      path.lineTo(area.x + area.width, area.y + area.height);
      path.lineTo(area.x, area.y + area.height);
      Object.assign(pen, { fillStyle: colour("mark"), globalAlpha: 0.22 }).fill(path);
    });
  }

  #drawChannels(area, xOf, colour) {
    const pen = this.#pen;
    const shade = new Path2D(); // one path, so that channels which overlap are no darker
    const { channels } = this.#model;
    // Whole-band plans lay slots of several bandwidths over each other, so each bandwidth has a row of bars.
    const crowded = channels.length > MOST_LABELS;
    const bandwidths = [...new Set(channels.map((channel) => channel.bandwidth_hz))].sort((a, b) => a - b);
    let labelledUpTo = crowded ? Infinity : -Infinity;
    for (const channel of [...channels].sort((a, b) => a.frequency_hz - b.frequency_hz)) {
      const left = xOf(channel.frequency_hz - channel.bandwidth_hz / 2);
      const width = xOf(channel.frequency_hz + channel.bandwidth_hz / 2) - left;
      shade.rect(left, area.y, width, area.height);
      const y = area.y + (crowded ? 4 * bandwidths.indexOf(channel.bandwidth_hz) : 0);
      this.#fill(colour("mark"), left + 0.5, y, Math.max(width - 1, 1), 2);
      const label = String(Number((channel.frequency_hz / 1e6).toFixed(3)));
      const half = pen.measureText(label).width / 2 + 2;
      if (left + width / 2 - half > labelledUpTo) {
        this.#text(label, left + width / 2, area.y + 11, "center", colour("mark"));
        labelledUpTo = left + width / 2 + half;
      }
    }
    Object.assign(pen, { fillStyle: colour("mark"), globalAlpha: 0.1 }).fill(shade);
  }

  #drawFrequencies(area, xOf, colour) {
    const { center_hz: centerHz, sample_rate_hz: rateHz } = this.#model.band;
    const edges = [-0.5, 0.5].map((side) => (centerHz + side * rateHz) / 1e6);
    const { values, decimals } = ticks(...edges, Math.max(3, area.width / 70));
    const y = area.y + area.height;
    this.#text("MHz", area.x - 5, y + 13, "right", colour("dim"));
    for (const mhz of values) {
      const x = xOf(mhz * 1e6);
      const label = number(mhz, decimals);
      const half = this.#pen.measureText(label).width / 2;
      if (x - half < area.x || x + half > area.x + area.width) continue;
      this.#fill(colour("dim"), Math.round(x), y, 1, 4);
      this.#text(label, x, y + 13, "center", colour("dim"));
    }
  }

  #drawWaterfall(area, colour) {
    const { band, nextRow } = this.#model;
    const rowHeight = area.height / band.shown_rows;
    const top = area.y - (nextRow - this.#topRow) * rowHeight;
    this.#fill(BACKGROUND, area.x, area.y, area.width, area.height);
    this.#within(area, () => {
      this.#pen.drawImage(this.#picture, area.x, top, area.width, this.#picture.height * rowHeight);
    });
    const shownS = (band.shown_rows * band.row_samples) / band.sample_rate_hz;
    for (const ageS of ticks(0, shownS, 6).values.filter((each) => each > 0 && each < 0.95 * shownS)) {
      this.#text(number(-ageS, 0, "s"), area.x - 5, area.y + (ageS / shownS) * area.height, "right", colour("dim"));
    }
  }

  #drawBoxes(area, xOf, colour) {
    const pen = this.#pen;
    const { band, bursts } = this.#model;
    const yOf = (sample) => area.y + ((this.#topRow - sample / band.row_samples) / band.shown_rows) * area.height;
    for (const burst of bursts.values()) {
      const x = xOf(burst.carrier_hz - burst.bandwidth_hz / 2) - 1;
      const width = xOf(burst.carrier_hz + burst.bandwidth_hz / 2) + 1 - x;
      const [top, bottom] = [yOf(burst.stop_sample) - 1, yOf(burst.start_sample) + 1];
      if (top > area.y + area.height || bottom < area.y) continue;
      const height = Math.max(bottom - top, LEAST_BOX_HEIGHT);
      const y = (top + bottom - height) / 2;
      Object.assign(pen, { strokeStyle: colour(`${burst.tone}-on-dark`), lineWidth: 1.5 });
      pen.setLineDash(burst.tone === "good" ? [] : [5, 2]); // for those who cannot tell the colours apart
      pen.strokeRect(x, y, width, height);
      if (burst.id === this.#selected) {
        Object.assign(pen, { strokeStyle: "#fff", lineWidth: 2 }).setLineDash([]);
        pen.strokeRect(x - 4, y - 4, width + 8, height + 8);
      }
      this.#boxes.push({ x, y, width, height, burst });
    }
  }
}
