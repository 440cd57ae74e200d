// One orbiting camera for all runs, and the mouse and fingers that move it.

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

class Camera {
  constructor(body, fieldOfView, onChange) {
    this.body = body;
    this.halfField = Math.tan(fieldOfView / 2);
    this.onChange = onChange;
    this.reset();
  }

  reset() {
    Object.assign(this, { yaw: this.body.yaw, pitch: this.body.pitch, zoom: 1, offset: [0, 0, 0] });
    this.onChange();
  }

  orbit(yaw, pitch) {
    this.yaw += yaw;
    this.pitch = clamp(this.pitch + pitch, 0, Math.PI / 2);
    this.onChange();
  }

  magnify(factor) {
    this.zoom = clamp(this.zoom * factor, 0.05, 20);
    this.onChange();
  }

  /** By shares of the view's shorter side. */
  pan(right, down) {
    const [across, below] = this.axes();
    const span = 2 / this.zoom;
    this.offset = this.offset.map((each, k) => each - span * (right * across[k] + down * below[k]));
    this.onChange();
  }

  /** Right, down and ahead. */
  axes() {
    const [cos, sin] = [Math.cos(this.yaw), Math.sin(this.yaw)];
    const [level, steep] = [Math.cos(this.pitch), Math.sin(this.pitch)];
    return [[cos, sin, 0], [sin * steep, -cos * steep, -level], [-sin * level, cos * level, -steep]];
  }

  /** How a canvas sees the world, when it keeps `reach` around `focus` in view. */
  lens(focus, reach, width, height) {
    const [right, down, ahead] = this.axes();
    const distance = reach / this.zoom / this.halfField;
    const target = this.offset.map((each, k) => focus[k] + reach * each);
    const eye = target.map((each, k) => each - distance * ahead[k]);
    const focal = Math.min(width, height) / 2 / this.halfField;
    /** To pixels, with the pixels for a unit of length there. Behind the camera, that is below 0. */
    const project = (x, y, z) => {
      const seen = [x - eye[0], y - eye[1], z - eye[2]];
      const depth = dot(seen, ahead);
      const scale = focal / Math.max(depth, 0.05 * distance);
      const [u, v] = [width / 2 + scale * dot(seen, right), height / 2 + scale * dot(seen, down)];
      return { x: u, y: v, scale: depth < 0.05 * distance ? -1 : scale };
    };
    return { project, eye, target, distance, width, height };
  }

  listenTo(canvas) {
    const pointers = new Map();
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, event);
    });
    canvas.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
    canvas.addEventListener("pointermove", (event) => {
      const last = pointers.get(event.pointerId);
      if (!last) return;
      pointers.set(event.pointerId, event);
      const side = Math.min(canvas.clientWidth, canvas.clientHeight);
      const [right, down] = [(event.clientX - last.clientX) / side, (event.clientY - last.clientY) / side];
      const other = [...pointers.values()].find((each) => each !== event);
      if (other) {
        const gap = (one) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY) || 1;
        this.magnify(gap(event) / gap(last));
        this.pan(right / 2, down / 2);
      } else if (event.shiftKey) this.pan(right, down);
      else this.orbit(-3 * right, 3 * down);
    });
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.magnify(Math.exp(-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -100, 100) / 500));
    }, { passive: false });
  }
}
