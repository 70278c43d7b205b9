"use strict";
const { template, figures } = JSON.parse(document.getElementById("figures").textContent);

function reserve(panel, figure) {
  panel.querySelector(".plot").style.height = `${figure.layout.height}px`;
}

async function draw(panel, choices, chosen) {
  const figure = structuredClone(choices[chosen]);
  const xaxis = { ...structuredClone(choices[0].layout.xaxis), ...figure.layout.xaxis };
  const plot = panel.querySelector(".plot");
  reserve(panel, figure);
  panel.querySelectorAll(".aside").forEach((aside, at) => (aside.hidden = at !== chosen));
  await Plotly.newPlot(plot, {
    ...figure,
    layout: { ...figure.layout, template, xaxis, height: undefined },
    config: {
      responsive: true,
      displaylogo: false,
      modeBarButtons: [["toImage", "zoom2d", "pan2d", "autoScale2d", "resetScale2d"]],
      toImageButtonOptions: { format: "svg", filename: panel.dataset.name.replace(/[^\w-]+/g, "-") },
    },
  });
  const opens = figure.layout.meta?.opens; // the panel that has a choice for each of this one's x values
  if (opens) plot.on("plotly_click", ({ points }) => reveal(opens, [points[0].pointNumber].flat().at(-1)));
}

function menuOf(name) {
  return document.querySelector(`figure[data-name="${CSS.escape(name)}"] select`);
}

function choose(menu, at) {
  if (!menu?.options[at]) return false;
  menu.selectedIndex = at;
  return menu.dispatchEvent(new Event("change"));
}

function reveal(name, at) {
  if (choose(menuOf(name), at)) menuOf(name).closest("figure").scrollIntoView();
}

function follow(hash) { // as in #day=2024-01-05
  for (const [name, label] of new URLSearchParams(hash.slice(1))) {
    reveal(name, [...(menuOf(name)?.options ?? [])].findIndex((option) => option.text === label));
  }
}

async function drawAll() {
  const panels = document.querySelectorAll("figure");
  panels.forEach((panel, at) => reserve(panel, figures[at][0])); // neighbours then stretch to one height
  for (const [at, panel] of panels.entries()) {
    const menu = panel.querySelector("select");
    menu?.addEventListener("change", () => draw(panel, figures[at], menu.selectedIndex));
    for (const button of panel.querySelectorAll(".turn button")) {
      button.addEventListener("click", () => choose(menu, menu.selectedIndex + Number(button.dataset.by)));
    }
    await draw(panel, figures[at], menu?.selectedIndex ?? 0);
    await new Promise((resume) => setTimeout(resume)); // lets the browser show what is ready
  }
  follow(location.hash);
  addEventListener("hashchange", () => follow(location.hash));
  addEventListener("click", ({ target }) => target.hash && target.hash === location.hash && follow(target.hash));
  document.body.dataset.drawn = "true";
}

drawAll();
