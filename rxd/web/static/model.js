// What the page knows of one run of the daemon. rxd/web/feed.py describes the events that fill it.

function dropOldest(map, keys, kept) {
  for (const key of keys.slice(0, -kept)) map.delete(key);
}

export class Model {
  run = null;
  kept = { bursts: 0, nodes: 0 };
  channels = [];
  status = null;
  counts = {}; // by channel index
  band = null;
  rows = new Map(); // a row's number to its levels in dBFS, or to null if its samples were lost
  nextRow = 0;
  bursts = new Map(); // by id
  nodes = new Map(); // by key; the one heard longest ago comes first

  apply({ strips = [], bursts = [], nodes = [], ...fields }) {
    if (fields.band) {
      this.rows = new Map();
      this.nextRow = 0;
    }
    Object.assign(this, fields);
    for (const strip of strips) this.#addStrip(strip);
    for (const burst of bursts) this.bursts.set(burst.id, burst);
    for (const decoded of [true, false]) {
      const alike = [...this.bursts.values()].filter((burst) => (burst.tone === "good") === decoded);
      dropOldest(this.bursts, alike.map((burst) => burst.id), this.kept.bursts);
    }
    for (const node of nodes) {
      this.nodes.delete(node.key);
      this.nodes.set(node.key, node);
    }
    dropOldest(this.nodes, [...this.nodes.keys()], this.kept.nodes);
  }

  /** A copy that later events leave alone. */
  frozen() {
    const copies = { rows: new Map(this.rows), bursts: new Map(this.bursts), nodes: new Map(this.nodes) };
    return Object.assign(new Model(), this, copies);
  }

  #addStrip({ first_row: firstRow, top_dbfs: topDbfs, levels }) {
    const { bins, step_db: stepDb, shown_rows: shownRows } = this.band;
    const bytes = Uint8Array.from(atob(levels), (char) => char.charCodeAt(0));
    const decibels = (level) => topDbfs - (255 - level) * stepDb;
    for (let index = 0; index < bytes.length / bins; index++) {
      const row = bytes.subarray(index * bins, (index + 1) * bins);
      this.rows.set(firstRow + index, row[0] ? Float32Array.from(row, decibels) : null);
    }
    this.nextRow = Math.max(this.nextRow, firstRow + bytes.length / bins);
    // The picture scrolls a little behind the newest row, so some more are kept than are shown.
    for (const row of this.rows.keys()) if (row < this.nextRow - 1.25 * shownRows) this.rows.delete(row);
  }
}
