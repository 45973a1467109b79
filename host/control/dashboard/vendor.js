// Copies the libraries from their npm packages into vendor/, which is committed so that building
// the host needs no Node. With --check it only checks that vendor/ is up to date.
import { readFileSync, writeFileSync } from "node:fs";
import { feature } from "topojson-client";

/** @param {string} path */
const read = (path) => readFileSync(`node_modules/${path}`, "utf8");
/** @param {string} path */
const script = (path) => read(path).replace(/\/\/# sourceMappingURL=.*\n?/, "");

/** The land as an SVG path, in quarters of a degree from the north-west corner. */
function land() {
  const world = JSON.parse(read("world-atlas/land-110m.json"));
  const rings = feature(world, world.objects.land).features[0].geometry.coordinates.flat();
  /** @param {number[][]} ring */
  const path = (ring) => {
    const points = ring.map(([east, north]) => [Math.round((east + 180) * 4), Math.round((90 - north) * 4)]);
    // A coast that crosses the date line continues beyond the edge.
    const step = (/** @type {number} */ by) => by - Math.round(by / 1440) * 1440;
    const steps = points.slice(1).map(([x, y], index) => [step(x - points[index][0]), y - points[index][1]]);
    let x = points[0][0];
    let sum = 0;
    for (const [by] of steps) {
      x += by;
      sum += x;
    }
    const start = points[0][0] - Math.floor(sum / steps.length / 1440) * 1440;
    return `M${start} ${points[0][1]}l${steps.flat().join(" ").replaceAll(" -", "-")}z`;
  };
  const isShown = (/** @type {number[][]} */ ring) => ring.some(([, north]) => north > -60);
  return rings.filter(isShown).map(path).join("");
}

const licences = ["preact", "uplot", "world-atlas"].map(
  (name) => `${name} ${JSON.parse(read(`${name}/package.json`)).version}\n\n${read(`${name}/LICENSE`)}`,
);
const files = {
  "preact.js": script("preact/dist/preact.umd.js") + script("preact/hooks/dist/hooks.umd.js"),
  "uplot.js": script("uplot/dist/uPlot.iife.min.js"),
  "uplot.css": read("uplot/dist/uPlot.min.css"),
  "land.js": `// From Natural Earth, which is in the public domain.\nconst LAND = "${land()}";\n`,
  "LICENSES.txt": licences.join("\n\n"),
};
for (const [name, text] of Object.entries(files)) {
  if (!process.argv.includes("--check")) {
    writeFileSync(`vendor/${name}`, text);
  } else if (readFileSync(`vendor/${name}`, "utf8") !== text) {
    throw new Error(`vendor/${name} is stale; run npm run vendor`);
  }
}
