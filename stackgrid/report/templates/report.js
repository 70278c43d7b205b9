"use strict";
const { template, figures } = JSON.parse(document.getElementById("figures").textContent);

function reserve(panel, figure) {
  panel.querySelector(".plot").style.height = `${figure.layout.height}px`;
}

function draw(panel, choices, chosen) {
  const figure = structuredClone(choices[chosen]);
  const xaxis = { ...structuredClone(choices[0].layout.xaxis), ...figure.layout.xaxis };
  const plot = panel.querySelector(".plot");
  reserve(panel, figure);
  return Plotly.newPlot(plot, {
    ...figure,
    layout: { ...figure.layout, template, xaxis, height: undefined },
    config: {
      responsive: true,
      displaylogo: false,
      modeBarButtons: [["toImage", "zoom2d", "pan2d", "autoScale2d", "resetScale2d"]],
      toImageButtonOptions: { format: "svg", filename: panel.dataset.name.replace(/[^\w-]+/g, "-") },
    },
  });
}

async function drawAll() {
  const panels = document.querySelectorAll("figure");
  panels.forEach((panel, at) => reserve(panel, figures[at][0])); // neighbours then stretch to one height
  for (const [at, panel] of panels.entries()) {
    const menu = panel.querySelector("select");
    menu?.addEventListener("change", () => draw(panel, figures[at], menu.selectedIndex));
    await draw(panel, figures[at], menu?.selectedIndex ?? 0);
    await new Promise((resume) => setTimeout(resume)); // lets the browser show what is ready
  }
  document.body.dataset.drawn = "true";
}

drawAll();
