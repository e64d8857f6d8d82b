// The pictures of a fit. The status page's common.js, chart.js and map.js come first.

const pictures = JSON.parse(byId("pictures").textContent);
const show = (period) => charts.show(pictures.variables, ({ faults }) => [{ severity: "high", spans: faults }], period);
const charts = new Charts(byId("trends").querySelector(".charts"), new Calendar(pictures.zone), show);
byId("trends").querySelector("header .note").append(" Click twice to zoom out.");
byId("trends").addEventListener("dblclick", () => show());
show();

if (pictures.layout) {
  const map = new NetworkMap(pictures.model, pictures.layout, () => {});
  map.element.querySelector("h2").textContent = "The smallest leak that can be seen within a week";
  map.element.querySelector(".legend").replaceWith(legendOf(18, 16, [
    ...pictures.key.map(([label, css]) => (css ? [label, `leak ${css}`, disc(9, 8, 6.5)] : [label, "pipes", "M1 8H17"])),
    ["Sensor", "gauge", disc(9, 8, 4)],
    ["Next gauge", "incident critical", crosshair(9, 8, 6)],
  ]));
  byId("maps").append(map.element);
  map.mark({ sensors: [], leaks: pictures.leaks, incidents: pictures.advised.map((id, k) => [id, `${k + 1}: ${id}`, "critical"]) });
}
