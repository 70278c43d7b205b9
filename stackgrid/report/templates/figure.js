"use strict";
const NARROW = 480; // px

// Breaks a title that is longer than `room` px, after the space or full stop nearest to its middle.
function wrap(title, room) {
  if (!title?.text || 6.6 * title.text.length < room) return;
  const { text } = title;
  const breaks = [...text.matchAll(/ |\.(?=\w\w)/g)].map(({ index }) => index + 1);
  const [at] = breaks.sort((a, b) => Math.abs(2 * a - text.length) - Math.abs(2 * b - text.length));
  if (at) title.text = `${text.slice(0, at).trim()}<br>${text.slice(at)}`;
}

// Gives a network the whole width: its colour bar goes on top, and each line's flow below its name.
function narrowDiagram({ data, frames = [], layout }) {
  for (const trace of [data, ...frames.map((frame) => frame.data)].flat()) {
    const bar = trace.marker?.colorbar;
    if (bar) Object.assign(bar, { orientation: "h", y: 1, nticks: 4, title: { ...bar.title, side: "top" } });
    else if (trace.text) Object.assign(trace, { text: trace.text.map((text) => text.replace(": ", "<br>")), textfont: { size: 11 } });
  }
  layout.margin = { ...layout.margin, l: 4, r: 4 };
  layout.height += 60;
}

// Draws a figure at the width of its element. The legend's rows add to the height, so that they never squeeze the axes.
async function drawFigure(plot, given, template, config) {
  const figure = structuredClone(given);
  const { layout } = figure;
  const { xaxis } = layout;
  if (plot.clientWidth < NARROW && xaxis?.labelalias) {
    if (xaxis.dtick) xaxis.dtick *= 2;
    const letters = (xaxis.tickvals ?? []).map((at) => xaxis.labelalias[at]).join("  ").length;
    if (letters > 36) xaxis.tickvals = xaxis.tickvals.filter((_, at) => at % 2 === 0);
  }
  if (plot.clientWidth < NARROW && xaxis?.visible === false) narrowDiagram(figure);
  // As groups, the entries follow each other like words, and not in columns as wide as the widest. None is scrolled away.
  figure.data.forEach((trace, at) => (trace.legendgroup ??= `trace ${at}`));
  layout.legend = { traceorder: "grouped", tracegroupgap: 0, maxheight: 2000, ...layout.legend };
  const height = layout.height;
  wrap(xaxis?.title, plot.clientWidth - 110);
  wrap(layout.yaxis?.title, height - 90);
  await Plotly.newPlot(plot, { ...figure, layout: { ...layout, template, width: plot.clientWidth }, config });
  const extra = (plot.querySelector(".legend .bg")?.getBBox().height ?? 0) - 30;
  if (extra > 0) await Plotly.relayout(plot, { height: height + extra });
}
