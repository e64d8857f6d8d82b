"use strict";
// The plots and the map of an alarm's page, live and in a report.

/** `pictures` come from `streamd.web.report.alarm_plots`. */
function drawAlarm(article, pictures, layout, calendar) {
  const { plots, alarm, period, model, marks } = pictures;
  const evidence = article.querySelector(".evidence");
  const show = (chosen) => charts.show(plots, () => [alarm], chosen);
  const charts = new Charts(evidence.querySelector(".charts"), calendar, show);
  evidence.addEventListener("dblclick", () => show(period));
  show(period);
  const hint = plots.length ? "Drag across a plot to zoom in, and click twice to zoom out." : "No readings of this time are kept.";
  evidence.querySelector("header").append(html("span", { class: "note" }, hint));
  if (plots.some(({ labels }) => labels)) {
    evidence.append(legendOf(24, 12, [
      ["From the readings", "readings sparse", "M4 8h0M12 4h0M20 7h0"],
      ["From the model", "estimate", "M1 6H23"],
      ["Alarm", `span ${alarm.severity}`, "M1 0H23V12H1Z"],
    ]));
  } else if (plots.length) evidence.append(legend());
  if (!layout) return;
  const map = new NetworkMap(model, layout, () => {});
  article.querySelector(".place").prepend(map.element);
  map.mark(marks);
  map.focusOn(marks.leaks.map(([id]) => id));
}
