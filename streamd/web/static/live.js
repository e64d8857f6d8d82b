"use strict";
// A page that the daemon has written: an alarm's, the journal or the login. It is a snapshot, so it
// says when the alarm has changed, and never reloads under someone who is writing a note.

const WATCH_MS = 3000;
const pictures = JSON.parse(byId("pictures").textContent);

async function watch() {
  const notice = byId("banner");
  try {
    const response = await fetch(pictures.watch, { signal: AbortSignal.timeout(5000) });
    const { edition } = await response.json();
    notice.hidden = edition === pictures.edition;
    update(notice, [new Text("This alarm has changed. "), html("a", { href: pictures.address }, "Show it as it is now.")]);
  } catch {
    notice.hidden = false;
    update(notice, [new Text("streamd does not answer. What is shown may be out of date.")]);
  }
  setTimeout(watch, WATCH_MS);
}

if (pictures.plots) drawAlarm(byId("alarm"), pictures, pictures.layout, new Calendar(pictures.zone));
if (pictures.watch) setTimeout(watch, WATCH_MS);
