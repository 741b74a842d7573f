// The stream of events from the daemon, reopened whenever it breaks or falls silent.

const SILENT_MS = 8000; // a status comes every second
const FIRST_RETRY_MS = 500;
const LONGEST_RETRY_MS = 3000;

/** `onEvent(name, fields)` gets each event, and `onLost(reason)` is told why none are coming. */
export function connect({ onEvent, onLost }) {
  let source = null;
  let timer = null;
  let retryMs = FIRST_RETRY_MS;

  function after(delayMs, action) {
    clearTimeout(timer);
    timer = setTimeout(action, delayMs);
  }

  function close() {
    source?.close();
    source = null;
    clearTimeout(timer);
  }

  function open() {
    close();
    if (document.hidden) return; // a tab that nobody sees costs the gateway nothing
    source = new EventSource("api/events");
    // An error leaves the source closed if the daemon answered with a refusal, and connecting otherwise.
    source.onerror = () => lost(source.readyState === EventSource.CLOSED);
    for (const name of ["snapshot", "update"]) {
      source.addEventListener(name, (event) => {
        retryMs = FIRST_RETRY_MS;
        after(SILENT_MS, lost);
        onEvent(name, JSON.parse(event.data));
      });
    }
    after(2 * SILENT_MS, lost); // the first event is large
  }

  async function lost(refused = false) {
    close();
    after(retryMs, open);
    retryMs = Math.min(2 * retryMs, LONGEST_RETRY_MS);
    const answer = refused ? await fetch("api/status").catch(() => null) : null;
    if (answer?.status === 401) location.reload(); // the token has changed, and the page will ask for it
    else if (!source) onLost(answer?.ok ? "too many pages are open" : "rxd does not answer");
  }

  document.addEventListener("visibilitychange", open);
  open();
}
