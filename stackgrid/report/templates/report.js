const { template, figures } = JSON.parse(document.getElementById("figures").textContent);
const panels = [...document.querySelectorAll("figure")];

async function draw(at) {
  const panel = panels[at];
  const chosen = panel.querySelector("select")?.selectedIndex ?? 0;
  const figure = figures[at][chosen];
  const layout = { ...figure.layout, xaxis: { ...figures[at][0].layout.xaxis, ...figure.layout.xaxis } };
  const plot = panel.querySelector(".plot");
  plot.dataset.width = plot.clientWidth;
  panel.querySelectorAll(".aside").forEach((aside, number) => (aside.hidden = number !== chosen));
  await drawFigure(plot, { ...figure, layout }, template, {
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "autoScale2d", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: panel.dataset.name.replace(/[^\w-]+/g, "-") },
  });
  const opens = layout.meta?.opens; // the panel that has a choice for each of this one's x values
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

// Draws each figure that is not yet drawn at its present width.
async function drawAll() {
  for (const [at, panel] of panels.entries()) {
    const plot = panel.querySelector(".plot");
    if (plot.dataset.width === String(plot.clientWidth)) continue;
    await draw(at);
    await new Promise((resume) => setTimeout(resume)); // lets the browser show what is ready
  }
}

panels.forEach((panel, at) => {
  panel.querySelector(".plot").style.minHeight = `${figures[at][0].layout.height}px`;
  const menu = panel.querySelector("select");
  menu?.addEventListener("change", () => draw(at));
  for (const button of panel.querySelectorAll(".turn button")) {
    button.addEventListener("click", () => choose(menu, menu.selectedIndex + Number(button.dataset.by)));
  }
});
let drawing = drawAll().then(() => {
  follow(location.hash);
  addEventListener("hashchange", () => follow(location.hash));
  addEventListener("click", ({ target }) => target.hash && target.hash === location.hash && follow(target.hash));
  document.body.dataset.drawn = "true";
});
new ResizeObserver(() => (drawing = drawing.finally(drawAll))).observe(document.body);
