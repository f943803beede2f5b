// Draws each .chart from its data-series. The server has already written every
// figure as text; the numbers here only give the bars their heights.

/** @typedef {{colour: string, ends: number[]}} Layer */
/** @typedef {{labels: string[], texts: string[], layers: Layer[]}} Series */
/** @typedef {{plot: import("uplot"), series: Series}} Chart */

/** @type {Map<HTMLElement, Chart>} */
const charts = new Map();

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/**
 * Writes a mark of an axis.
 * @param {number} n
 */
function dollars(n) {
  return (n < 0 ? "−$" : "$") + compact.format(Math.abs(n)).replace(/\.\d$/, "$&0");
}

const resized = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (target instanceof HTMLElement) charts.get(target)?.plot.setSize(sizeOf(target));
  }
});

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  for (const { plot } of charts.values()) plot.redraw();
});

/** @param {HTMLElement} box */
function sizeOf(box) {
  return { width: box.clientWidth, height: box.clientHeight };
}

/**
 * @param {Series} series
 * @returns {import("uplot").AlignedData}
 */
function dataOf(series) {
  return [series.labels.map((_, i) => i), ...backToFront(series).map((layer) => layer.ends)];
}

/** @param {Series} series */
function backToFront(series) {
  return series.layers.toReversed();
}

/**
 * A chart takes new data only while this stays the same.
 * @param {Series} series
 */
function shapeOf(series) {
  return [series.labels.length, ...series.layers.map((layer) => layer.colour)].join();
}

/**
 * Returns the bars that have room for a label.
 * @param {number} count
 * @param {number} width
 */
function labelled(count, width) {
  if (width < 500) return [...new Set((width < 200 ? [0.2, 0.8] : [0.12, 0.5, 0.88]).map((at) => Math.round(at * (count - 1))))];
  const step = Math.ceil(count / (width / 100));
  return [...Array(count).keys()].filter((i) => i % step === Math.floor((step - 1) / 2));
}

/**
 * @param {HTMLElement} box
 * @param {Series} series
 * @returns {Chart}
 */
function create(box, series) {
  /** @param {string} name */
  const colour = (name) => () => getComputedStyle(box).getPropertyValue(name);
  const font = `11px ${getComputedStyle(box).fontFamily}`;
  const money = box.id === "plot-spend";
  const count = series.labels.length;
  const stacked = box.closest(".stacked") !== null;
  const bars = uPlot.paths.bars?.(stacked ? { size: [0.72, 64] } : { size: [0.72, 28], radius: 0.2 });
  const readout = box.appendChild(document.createElement("output"));
  /** @param {number | null | undefined} i */
  const read = (i) => {
    readout.textContent = i == null ? "" : `${chart.series.labels[i]}: ${chart.series.texts[i]}`;
    readout.classList.toggle("left", stacked && i != null && i >= count / 2);
  };
  const plot = new uPlot({
    ...sizeOf(box),
    padding: [8, 4, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
    scales: {
      x: { time: false, range: () => [-0.6, count - 0.4] },
      y: { range: (_, least, most) => [Math.min(least, 0), most > 0 ? most : 1] },
    },
    axes: [
      {
        font, stroke: colour("--quiet"), size: 24, gap: 4, grid: { show: false }, ticks: { show: false },
        splits: (u) => labelled(count, u.width),
        values: (_, splits) => splits.map((i) => chart.series.labels[i]),
      },
      {
        font, stroke: colour("--quiet"), size: stacked ? 50 : 42, gap: 4, space: 28, ticks: { show: false },
        grid: { stroke: colour("--track"), width: 1 },
        values: (_, splits) => splits.map((n) => (money ? dollars(n) : Number.isInteger(n) ? compact.format(n) : "")),
      },
    ],
    series: [{}, ...backToFront(series).map((layer) => ({ fill: colour(`--${layer.colour}`), width: 0, points: { show: false }, paths: bars }))],
    hooks: { setCursor: [(u) => read(u.cursor.idx)] },
  }, dataOf(series), box);
  const chart = { plot, series };

  box.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    const i = Math.min(Math.max((plot.cursor.idx ?? count) + step, 0), count - 1);
    plot.setCursor({ left: plot.valToPos(i, "x"), top: 1 });
    event.preventDefault();
  };
  box.onblur = () => plot.setCursor({ left: -10, top: -10 });
  resized.observe(box);
  return chart;
}

/** @param {HTMLElement} box */
function remove(box) {
  charts.get(box)?.plot.destroy();
  charts.delete(box);
  resized.unobserve(box);
  box.replaceChildren();
}

/** Brings the charts in line with the page. */
export function drawCharts() {
  for (const box of charts.keys()) {
    if (!box.isConnected) remove(box);
  }
  for (const box of document.querySelectorAll(".plot")) {
    if (!(box instanceof HTMLElement)) continue;
    /** @type {Series} */
    const series = JSON.parse(box.parentElement?.dataset.series ?? "");
    const chart = charts.get(box);
    if (chart && shapeOf(chart.series) === shapeOf(series)) {
      chart.series = series;
      chart.plot.setData(dataOf(series));
    } else {
      remove(box);
      charts.set(box, create(box, series));
    }
  }
}
