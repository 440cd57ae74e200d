// The clock and the controls.

const SPEEDS = [0.05, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16];
const byId = (id) => document.getElementById(id);

class Player {
  constructor(data) {
    this.runs = data.runs.map((each) => new Run(each));
    this.longest = this.runs.reduce((one, other) => (other.duration > one.duration ? other : one));
    this.duration = this.longest.duration;
    Object.assign(this, { pace: data.speed, time: 0, playing: false, waiting: false });
    this.camera = new Camera(this.runs[0].body, data.style.fieldOfView, () => this.redraw());
    this.scenes = this.runs.map((run) => this.addScene(run, data.style));
    const titles = new Set(this.runs.flatMap((run) => Object.keys(run.plots)));
    this.plots = Array.from(titles, (title) =>
      new Plot(byId("plots"), title, this.runs, this.duration, (time) => this.seek(time)));
    this.addLegend(data.style.inks);
    this.listen();
    document.body.classList.toggle("still", !this.duration);
    this.setPlaying(this.duration > 0 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
  }

  addScene(run, style) {
    const figure = added(byId("views"), "figure");
    const canvas = added(figure, "canvas");
    canvas.setAttribute("role", "img");
    canvas.setAttribute("aria-label", `A view of ${run.name}`);
    added(figure, "figcaption", run.name).style.borderColor = run.colour;
    this.camera.listenTo(canvas);
    return new Scene(run, canvas, style);
  }

  addLegend(inks) {
    const moving = [["squeezed", inks.squeezed], ["stretched", inks.stretched], ["contact force", inks.force]];
    const entries = new Map([...(this.duration ? moving : []), ...this.runs.flatMap((run) => run.body.legend)]);
    for (const [name, colour] of entries) added(byId("legend"), "span", name).style.borderColor = css(colour);
  }

  listen() {
    for (const each of SPEEDS) byId("speed").add(new Option(`${each}×`, each, false, each === 1));
    byId("play").addEventListener("click", () => this.setPlaying(!this.playing));
    byId("home").addEventListener("click", () => this.camera.reset());
    byId("timeline").addEventListener("input", (event) => this.seek(event.target.value * this.duration));
    byId("options").addEventListener("change", () => this.redraw());
    new ResizeObserver(() => this.redraw()).observe(byId("views"));
    document.addEventListener("keydown", (event) => this.press(event));
  }

  press(event) {
    const { camera } = this;
    const isFocused = (selector) => event.target.matches(selector);
    if (event.ctrlKey || event.metaKey || event.altKey || isFocused("select")) return;
    if (event.key === " " && isFocused("button, summary, [type=checkbox]")) return;
    const step = (way) => (event.shiftKey ? this.seek(this.time + way * this.pace) : this.stepFrame(way));
    const faster = (way) => {
      byId("speed").selectedIndex = clamp(byId("speed").selectedIndex + way, 0, SPEEDS.length - 1);
    };
    const action = {
      " ": () => this.setPlaying(!this.playing),
      arrowleft: () => step(-1),
      arrowright: () => step(1),
      home: () => this.seek(0),
      end: () => this.seek(this.duration),
      "[": () => faster(-1),
      "]": () => faster(1),
      a: () => camera.orbit(-0.1, 0),
      d: () => camera.orbit(0.1, 0),
      w: () => camera.orbit(0, 0.1),
      s: () => camera.orbit(0, -0.1),
      "+": () => camera.magnify(1.2),
      "=": () => camera.magnify(1.2),
      "-": () => camera.magnify(1 / 1.2),
      f: () => byId("follow").click(),
      r: () => camera.reset(),
    }[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    action();
  }

  stepFrame(way) {
    const { longest } = this;
    this.setPlaying(false);
    this.seek(longest.elapsed[clamp(longest.frameAt(this.time) + way, 0, longest.frames - 1)]);
  }

  seek(time) {
    this.time = clamp(time, 0, this.duration);
    this.redraw();
  }

  setPlaying(playing) {
    this.playing = playing && this.duration > 0;
    this.last = null;
    byId("play").textContent = this.playing ? "Pause" : "Play";
    this.redraw();
  }

  /** A paused page paints only when something changes. */
  redraw() {
    if (this.waiting) return;
    this.waiting = true;
    requestAnimationFrame((now) => {
      this.waiting = false;
      if (this.playing) {
        const seconds = Math.min(now - (this.last ?? now), 250) / 1000; // A hidden tab waits.
        const step = seconds * this.pace * byId("speed").value;
        this.last = now;
        this.seek(this.time < this.duration ? this.time + step : 0);
      }
      this.paint();
    });
  }

  paint() {
    const shown = Object.fromEntries(["follow", "strain", "forces"].map((id) => [id, byId(id).checked]));
    for (const scene of this.scenes) scene.paint(this.time, this.camera, shown);
    for (const plot of this.plots) plot.paint(this.time);
    const digits = clamp(2 - Math.round(Math.log10(this.pace)), 0, 12);
    const label = `t = ${this.longest.stateAt(this.time).time.toFixed(digits)}`;
    byId("clock").textContent = label;
    byId("timeline").value = this.time / (this.duration || 1);
    byId("timeline").setAttribute("aria-valuetext", label);
  }
}

const player = new Player(JSON.parse(byId("data").textContent, unpacked));
