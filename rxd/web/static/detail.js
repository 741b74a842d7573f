// The selected burst. The daemon writes its words and charts, as it does for `rxd inspect --report`.

import { build, find, make } from "./dom.js";

const notice = (text) => make("p", "empty", text);

async function load(id) {
  try {
    const answer = await fetch(`api/bursts/${id}`);
    return answer.ok ? build(await answer.json()) : notice(await answer.text());
  } catch {
    return notice("rxd does not answer.");
  }
}

export class Detail {
  #card = find("#detail");
  #body = find("#detail .body");
  #prompt = this.#body.firstElementChild;
  #selected = null;

  constructor(onClose) {
    for (const way of ["#close", "#backdrop"]) find(way).addEventListener("click", onClose);
    document.addEventListener("keydown", (event) => event.key === "Escape" && onClose());
  }

  get visible() {
    return this.#card.offsetWidth > 0;
  }

  async select(id) {
    this.#selected = id;
    const content = id === null ? this.#prompt : await load(id);
    if (id !== this.#selected) return; // another was selected meanwhile
    this.#body.replaceChildren(content);
    this.#card.classList.toggle("open", id !== null);
  }
}
