// Joins the daemon's events to the parts of the page.

import { BandView } from "./band.js";
import { connect } from "./connection.js";
import { Detail } from "./detail.js";
import { find } from "./dom.js";
import { showHealth, showNodes, showOffline } from "./health.js";
import { Model } from "./model.js";
import { PacketList } from "./packets.js";

const band = new BandView(select);
const packets = new PacketList(select);
const detail = new Detail(() => select(null));
let live = new Model();
let untouched = true; // nothing has been selected in this run
let paused = false; // a pause holds the band and the list. Health stays live

function select(id) {
  untouched = false;
  for (const view of [band, packets, detail]) view.select(id);
}

function setPaused(value) {
  paused = value;
  find("#pause").setAttribute("aria-pressed", paused);
  find("#pause").textContent = paused ? "Resume" : "Pause";
  const model = paused ? live.frozen() : live;
  band.show(model);
  packets.show(model);
}

function onEvent(name, fields) {
  const restarted = name === "snapshot" && fields.run !== live.run;
  if (name === "snapshot") live = new Model();
  live.apply(fields);
  if (restarted) {
    select(null); // burst numbers start again
    setPaused(false);
    untouched = true;
  } else if (!paused) {
    band.show(live);
    if (fields.bursts) packets.show(live);
  }
  // Where the burst has a column of its own, that is not left empty.
  if (untouched && live.bursts.size && detail.visible) select(Math.max(...live.bursts.keys()));
  if (fields.status) showHealth(live);
  if (fields.status || fields.nodes) showNodes(live);
}

history.replaceState(null, "", location.pathname); // a token in the address has become a cookie
find("#pause").addEventListener("click", () => setPaused(!paused));
connect({ onEvent, onLost: showOffline });
