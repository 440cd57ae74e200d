// One quantity of every run against time, with a cursor that follows the timeline.

const GUTTER = 46; // Pixels for the axis's numbers

/** A new child of `parent`. Text is never read as HTML. */
function added(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

class Plot {
  /** `seek` gets the time that the user points at. */
  constructor(parent, title, runs, duration, seek) {
    const figure = added(parent, "figure");
    const caption = added(figure, "figcaption", title);
    this.duration = duration;
    this.curves = runs.filter((run) => run.plots[title]).map((run) => {
      const readout = added(caption, "b");
      readout.style.color = run.colour;
      return { run, readout, values: run.plots[title] };
    });
    const all = this.curves.flatMap(({ values }) => Array.from(values));
    [this.low, this.high] = [Math.min, Math.max].map((pick) => all.reduce((one, other) => pick(one, other)));
    this.canvas = added(figure, "canvas");
    this.canvas.setAttribute("aria-hidden", "true"); // The caption has the values.
    const point = (event) => {
      if (event.buttons) seek((event.offsetX - GUTTER) / (this.canvas.clientWidth - GUTTER) * duration);
    };
    for (const name of ["pointerdown", "pointermove"]) this.canvas.addEventListener(name, point);
  }

  /** To three digits of the plot's range. */
  written(value) {
    const decimals = clamp(2 - Math.floor(Math.log10(this.high - this.low || 1)), 0, 12);
    return String(Number(value.toFixed(decimals)));
  }

  x(time) {
    return GUTTER + (this.canvas.clientWidth - GUTTER - 1) * time / this.duration;
  }

  y(value) {
    const share = this.high > this.low ? (value - this.low) / (this.high - this.low) : 0.5;
    return 6 + (this.canvas.clientHeight - 12) * (1 - share);
  }

  paint(time) {
    const { canvas } = this;
    const pen = fitted(canvas);
    if (!canvas.width || !canvas.height) return;
    if (this.still?.width !== canvas.width || this.still.height !== canvas.height) this.paintCurves(pen);
    pen.putImageData(this.still, 0, 0);
    pen.fillStyle = "#2b2f36";
    pen.fillRect(this.x(time) - 0.5, 0, 1.5, canvas.clientHeight);
    for (const { run, readout, values } of this.curves) readout.textContent = this.written(values[run.frameAt(time)]);
  }

  paintCurves(pen) {
    const { canvas } = this;
    pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
    for (const value of [this.low, this.high]) {
      pen.fillStyle = "#5c626b";
      pen.fillText(this.written(value), GUTTER - 4, this.y(value), GUTTER - 4);
      pen.fillStyle = "#e1e3e6";
      pen.fillRect(GUTTER, this.y(value), canvas.clientWidth, 1);
    }
    for (const { run, values } of this.curves) {
      pen.beginPath();
      values.forEach((value, frame) => pen.lineTo(this.x(run.elapsed[frame]), this.y(value)));
      Object.assign(pen, { strokeStyle: run.colour, lineWidth: 1.3, lineJoin: "round" });
      pen.stroke();
    }
    this.still = pen.getImageData(0, 0, canvas.width, canvas.height);
  }
}
