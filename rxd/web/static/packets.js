// The list of bursts, newest first, and its filter.

import { arrange, find, make } from "./dom.js";
import { megahertz, number, protocolName } from "./format.js";

function content(burst, node) {
  if (burst.tone !== "good") return [make("span", `badge ${burst.tone}`, burst.outcome)];
  const network = burst.protocol ? [make("span", "network", protocolName(burst.protocol))] : [];
  if (node?.name && burst.text.startsWith(`${node.id} `)) {
    return [...network, make("bdi", "sender", node.name), make("bdi", "", burst.text.slice(node.id.length))];
  }
  return [...network, make("bdi", burst.text ? "" : "hex", burst.text ?? (burst.hex || "(empty)"))];
}

function line(burst, node) {
  const button = make(
    "button",
    `packet ${burst.tone}`,
    make("span", "time", burst.time.slice(11, 19)),
    make("span", "mhz", megahertz(burst.frequency_hz)),
    make("span", "mode", burst.mode),
    make("span", "snr", number(burst.snr_db, 1, "dB")),
    make("span", "content", ...content(burst, node)),
  );
  button.dataset.id = burst.id;
  return button;
}

function searchable(burst, node) {
  const { mode, outcome, protocol, text, hex } = burst;
  return [megahertz(burst.frequency_hz), mode, outcome, protocol, text, hex, node?.id, node?.name].join("\n");
}

export class PacketList {
  #lines = new WeakMap(); // by burst
  #model = null;
  #selected = null;

  constructor(onSelect) {
    for (const control of ["#filter", "#kind"]) find(control).addEventListener("input", () => this.#render());
    find("#list").addEventListener("click", (event) => {
      const button = event.target.closest("button");
      if (button) onSelect(Number(button.dataset.id));
    });
  }

  show(model) {
    this.#model = model;
    this.#render();
  }

  select(id) {
    this.#selected = id;
    this.#render();
  }

  #render() {
    if (!this.#model) return;
    const { bursts, nodes } = this.#model;
    const words = find("#filter").value.toLowerCase().split(/\s+/).filter(Boolean);
    const kind = find("#kind").value;
    const shown = [...bursts.values()]
      .filter((burst) => kind === "all" || (kind === "decoded") === (burst.tone === "good"))
      .filter((burst) => words.every((word) => searchable(burst, nodes.get(burst.node)).toLowerCase().includes(word)))
      .sort((a, b) => b.id - a.id);
    for (const burst of shown) {
      if (!this.#lines.has(burst)) this.#lines.set(burst, line(burst, nodes.get(burst.node)));
      this.#lines.get(burst).classList.toggle("selected", burst.id === this.#selected);
    }
    arrange(find("#list"), shown.map((burst) => this.#lines.get(burst)));
    find("#shown").textContent = shown.length < bursts.size ? `${shown.length} of ${bursts.size}` : "";
    find("#no-packets").textContent = bursts.size ? "Nothing fits the filter." : "No burst has been heard yet.";
    find("#no-packets").hidden = shown.length > 0;
  }
}
