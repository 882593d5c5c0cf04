"use strict";
const film = JSON.parse(document.getElementById("film").textContent);
const [slider, moment, play] = ["frame", "moment", "play"].map((id) => document.getElementById(id));
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const points = new Uint16Array(bytes(film.outlines).buffer);
const pixels = points.length / 2 / film.corners;
const outlines = Array.from({ length: pixels }, (_, pixel) => {
  const path = new Path2D();
  for (let corner = pixel * film.corners; corner < (pixel + 1) * film.corners; corner++) {
    path.lineTo(points[2 * corner], film.size[1] - points[2 * corner + 1]);
  }
  path.closePath();
  return path;
});
const panels = film.panels.map((panel) => ({
  colours: panel.colours,
  codes: bytes(panel.codes),
  context: document.getElementById(panel.part).getContext("2d"),
}));

function show() {
  const step = slider.valueAsNumber;
  const [width, height] = film.size;
  for (const { colours, codes, context } of panels) {
    context.fillStyle = colours[colours.length - 1];
    context.fillRect(0, 0, width, height);
    for (let pixel = 0; pixel < pixels; pixel++) {
      context.fillStyle = context.strokeStyle = colours[codes[step * pixels + pixel]];
      context.fill(outlines[pixel]);
      if (film.corners > 4) context.stroke(outlines[pixel]); // slanted edges would leave seams
    }
  }
  const first = film.frames[0] + step * film.group;
  const last = Math.min(first + film.group, film.frames[1]) - 1;
  const time = ((first + last + 1) / 2 - film.frames[0]) * film.frameLength;
  const frames = first === last ? `frame ${first}` : `mean of frames ${first}–${last}`;
  moment.textContent = `${frames}, T = ${time.toFixed(1)} µs`;
}

let timer = null;
function advance() {
  slider.value = (slider.valueAsNumber + 1) % film.steps;
  show();
}
play.addEventListener("click", () => {
  clearInterval(timer);
  timer = timer ? null : setInterval(advance, 80);
  play.textContent = timer ? "Pause" : "Play";
});
slider.addEventListener("input", show);
show();
