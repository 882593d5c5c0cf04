"use strict";
const film = JSON.parse(document.getElementById("film").textContent);
const [slider, moment, play] = ["frame", "moment", "play"].map((id) => document.getElementById(id));
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const boxes = new Uint16Array(bytes(film.boxes).buffer);
const pixels = boxes.length / 4;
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
      const [left, bottom, right, top] = boxes.subarray(4 * pixel, 4 * pixel + 4);
      context.fillStyle = colours[codes[step * pixels + pixel]];
      context.fillRect(left, height - top, right - left, top - bottom);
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
