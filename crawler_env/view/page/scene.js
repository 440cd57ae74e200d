// Paints one run on a canvas, far things first. What there is to paint comes from `scene/`.

const TRAIL_FRAMES = 900;
// Colours come in few shades, so that lines can be gathered by their style.
const STRAIN_SHADES = 16;
const FOG_SHADES = 8;

const css = (colour, shade = 1) => `rgb(${colour[0] * shade | 0},${colour[1] * shade | 0},${colour[2] * shade | 0})`;

/** A context that is as sharp as the screen, and counts in the page's pixels. */
function fitted(canvas) {
  const ratio = Math.min(window.devicePixelRatio, 2);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((each) => Math.round(each * ratio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  return context;
}

/** Lines that are gathered by their style, since each stroke of a canvas has a high fixed cost. */
class Batch {
  constructor(pen) {
    Object.assign(this, { pen, styles: new Map() });
  }

  add(points, colour, width) {
    const key = colour + width;
    if (!this.styles.has(key)) this.styles.set(key, { colour, width, lines: [] });
    this.styles.get(key).lines.push(points);
  }

  stroke() {
    const { pen } = this;
    for (const { colour, width, lines } of this.styles.values()) {
      pen.beginPath();
      for (const line of lines) line.forEach(({ x, y }, k) => (k ? pen.lineTo(x, y) : pen.moveTo(x, y)));
      Object.assign(pen, { strokeStyle: colour, lineWidth: width });
      pen.stroke();
    }
    this.styles.clear();
  }
}

class Scene {
  constructor(run, canvas, style) {
    Object.assign(this, { run, canvas, style, inks: style.inks });
    this.anchor = null; // Where the camera stays while it does not follow
  }

  paint(time, camera, shown) {
    const { run, canvas } = this;
    const state = run.stateAt(time);
    if (shown.follow || !this.anchor) this.anchor = state.focus;
    this.lens = camera.lens(this.anchor, run.body.reach, canvas.clientWidth, canvas.clientHeight);
    this.pen = fitted(canvas);
    this.pen.fillStyle = css(run.world.background);
    this.pen.fillRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    // As the camera backs away, the fog recedes and patterns grow coarser.
    this.coarseness = 2 ** Math.max(0, Math.round(-Math.log2(camera.zoom)));
    if (run.world.ground) this.surface(run.world.ground);
    this.shadow(state);
    this.specks(state);
    this.surface(run.world.obstacles);
    this.marks(state);
    const points = this.projected(state.positions);
    this.faces(state, points, shown.strain);
    this.linksAndMasses(state, points, shown.strain);
    if (shown.forces) this.forces(state, points);
  }

  projected(flat) {
    return Array.from({ length: flat.length / 3 }, (_, index) => this.lens.project(...row(flat, index)));
  }

  /** The points of a pattern that repeats along the first `axes`, moved to where the camera looks. */
  repeated({ points, period }, axes, drift = [0, 0, 0]) {
    const step = period * this.coarseness;
    const shift = drift.map((each, k) =>
      (k < axes ? each + step * Math.round((this.lens.target[k] - each) / step) : each));
    return Float64Array.from(points).map((each, k) => each * this.coarseness + shift[k % 3]);
  }

  isVisible(points) {
    const { width, height } = this.lens;
    return points.every((each) => each.scale > 0)
      && points.some((each) => each.x > 0) && points.some((each) => each.x < width)
      && points.some((each) => each.y > 0) && points.some((each) => each.y < height);
  }

  trace(points) {
    this.pen.beginPath();
    for (const each of points) this.pen.lineTo(each.x, each.y);
  }

  fill(points, colour) {
    this.trace(points);
    this.pen.fillStyle = colour;
    this.pen.fill();
  }

  stroke(points, colour, width) {
    this.trace(points);
    this.pen.strokeStyle = colour;
    this.pen.lineWidth = width;
    this.pen.stroke();
  }

  disc(x, y, radius, colour) {
    this.pen.beginPath();
    this.pen.arc(x, y, Math.max(radius, 0), 0, 2 * Math.PI);
    this.pen.fillStyle = colour;
    this.pen.fill();
  }

  /** Tiles in the fog. Only a solid surface has normals, and hides its backs and its far edges. */
  surface(surface) {
    const { corners, normals, fills, edged, edgeColour } = surface;
    const { background, fog: { start, end } } = this.run.world;
    const { eye, target } = this.lens;
    const places = surface.period ? this.repeated(surface, 2) : surface.points;
    const pixels = [];
    const pixel = (corner) => (pixels[corner] ??= this.lens.project(...row(places, corner)));
    const tiles = [];
    for (let index = 0; index < corners.length / 4; index++) {
      const [first, third] = [3 * corners[4 * index], 3 * corners[4 * index + 2]];
      const middle = [0, 1, 2].map((axis) => (places[first + axis] + places[third + axis]) / 2);
      const away = Math.hypot(middle[0] - target[0], middle[1] - target[1]) / this.coarseness;
      if (away >= end) continue;
      const sight = middle.map((each, k) => each - eye[k]);
      if (normals && dot(sight, row(normals, index)) > 0) continue;
      const points = Array.from(row(corners, index, 4), pixel);
      const fog = Math.max(away - start, 0) / (end - start);
      if (this.isVisible(points)) tiles.push({ index, fog, points, depth: dot(sight, sight) });
    }
    tiles.sort((one, other) => other.depth - one.depth);
    const edges = new Batch(this.pen);
    for (const { index, fog, points } of tiles) {
      const colour = css(mix(Array.from(row(fills, index)), background, fog));
      const sides = row(edged, index, 4);
      this.fill(points, colour);
      if (sides.includes(0)) this.stroke([...points, points[0]], colour, 1); // It hides the seams.
      const line = css(mix(edgeColour, background, Math.round(FOG_SHADES * fog) / FOG_SHADES));
      sides.forEach((isEdge, side) => isEdge && edges.add([points[side], points[(side + 1) % 4]], line, 0.7));
      if (normals) edges.stroke();
    }
    edges.stroke();
  }

  specks({ time }) {
    const { specks } = this.run.world;
    const drift = specks.velocity.map((each) => each * time);
    for (const point of this.projected(this.repeated(specks, 3, drift))) {
      if (point.scale > 0) this.disc(point.x, point.y, 1.5, css(this.inks.speck));
    }
  }

  shadow({ positions, floors }) {
    const { shadowMasses, shadowOffsets } = this.run.body;
    const corners = Array.from(shadowMasses, (mass, corner) => {
      const [x, y] = row(positions, mass);
      const [dx, dy] = row(shadowOffsets, corner);
      return this.lens.project(x + dx, y + dy, floors[mass]);
    });
    const colour = css(this.inks.shadow);
    for (let first = 0; first < corners.length; first += 4) {
      const quad = corners.slice(first, first + 4);
      if (this.isVisible(quad)) this.fill(quad, colour);
    }
  }

  /** The trail and the goal. */
  marks({ frame, spot, goalRing }) {
    const { run, lens } = this;
    const trail = [lens.project(...spot)];
    for (let k = frame; k >= Math.max(frame - TRAIL_FRAMES, 0); k--) {
      const point = lens.project(...row(run.centres, k).subarray(0, 2), run.trailHeights[k]);
      if (point.scale < 0 || (k < frame && run.endsAt(k))) break;
      trail.push(point);
    }
    this.stroke(trail, css(this.inks.trail), 2);
    const ring = this.projected(goalRing ?? []);
    if (this.isVisible(ring)) this.stroke(ring, css(this.inks.goal), 3);
  }

  linkColour(link, strains, byStrain) {
    const strain = byStrain ? Math.round(STRAIN_SHADES * strains[link]) / STRAIN_SHADES : 0;
    const plain = Array.from(row(this.run.body.linkColours, link));
    const colour = mix(plain, strain > 0 ? this.inks.stretched : this.inks.squeezed, Math.abs(strain));
    return colour.map((each) => each * this.run.body.linkShades[link]);
  }

  /** An opaque body's faces come with their sides. Another's lie behind all of its links. */
  faces({ positions, strains }, points, byStrain) {
    const { body } = this.run;
    const { light, faceAmbient, outlineShade } = this.style;
    const faces = [];
    for (let index = 0; index < body.faces.length / 4; index++) {
      const masses = Array.from(row(body.faces, index, 4));
      const corners = masses.map((mass) => points[mass]);
      const normal = normalOf(masses.map((mass) => row(positions, mass)));
      const sight = row(positions, masses[0]).map((each, k) => each - this.lens.eye[k]);
      if (!this.isVisible(corners) || (!body.planar && dot(sight, normal) > 0)) continue;
      faces.push({ index, corners, normal, scale: corners.reduce((sum, each) => sum + each.scale / 4, 0) });
    }
    faces.sort((one, other) => one.scale - other.scale);
    const batch = new Batch(this.pen);
    const sides = ({ index, corners, scale }) => row(body.faceLinks, index, 4).forEach((link, side) => {
      if (link < 0 || !body.opaque) return;
      const width = Math.max(Math.round(body.linkWidths[link] * scale), 1);
      batch.add([corners[side], corners[(side + 1) % 4]], css(this.linkColour(link, strains, byStrain), outlineShade), width);
    });
    for (const face of faces) {
      const shade = body.planar ? 1 : faceAmbient + (1 - faceAmbient) * dot(face.normal, light);
      this.fill(face.corners, css(row(body.faceColours, face.index), shade));
      sides(face);
      if (!body.planar) batch.stroke(); // In a plane no face hides another, so all sides come last.
    }
    batch.stroke();
  }

  linksAndMasses({ strains }, points, byStrain) {
    const { body } = this.run;
    // A link goes just before its farther mass, so both its masses cover its ends.
    const items = [
      ...Array.from(body.links, (link) => {
        const ends = Array.from(row(body.pairs, link, 2), (mass) => points[mass]);
        return { link, ends, scale: Math.min(ends[0].scale, ends[1].scale) * (1 - 1e-9) };
      }),
      ...Array.from(body.masses, (mass) => ({ mass, scale: points[mass].scale })),
    ].filter((each) => each.scale > 0).sort((one, other) => one.scale - other.scale);
    for (const { link, ends, mass, scale } of items) {
      if (ends) {
        const [colour, width] = [this.linkColour(link, strains, byStrain), body.linkWidths[link] * scale];
        this.stroke(ends, css(colour, this.style.outlineShade), Math.max(width, 1));
        if (width > 3) this.stroke(ends, css(colour), 0.65 * width);
        continue;
      }
      const [{ x, y }, radius] = [points[mass], body.radius * scale];
      const colour = Array.from(row(body.massColours, mass));
      const ball = this.pen.createRadialGradient(x - radius / 3, y - radius / 3, 0, x, y, radius);
      ball.addColorStop(0, css(mix(colour, [255, 255, 255], 0.55)));
      ball.addColorStop(0.8, css(colour));
      this.disc(x, y, radius, ball);
    }
  }

  forces({ positions, arrows }, tails) {
    const colour = css(this.inks.force);
    this.projected(positions.map((each, k) => each + arrows[k])).forEach((tip, mass) => {
      const tail = tails[mass];
      const length = Math.hypot(tip.x - tail.x, tip.y - tail.y);
      if (length < 3 || !this.isVisible([tail, tip])) return;
      const share = Math.min(0.6, 11 / length);
      const [x, y] = [share * (tail.x - tip.x), share * (tail.y - tip.y)];
      const wing = (way) => ({ x: tip.x + x - way * y, y: tip.y + y + way * x });
      this.stroke([tail, wing(0)], colour, 3);
      this.fill([tip, wing(0.42), wing(-0.42)], colour);
    });
  }
}

function normalOf([a, b, c, d]) {
  const [u, v] = [[c[0] - a[0], c[1] - a[1], c[2] - a[2]], [d[0] - b[0], d[1] - b[1], d[2] - b[2]]];
  const across = [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]];
  const length = Math.hypot(...across) || 1;
  return across.map((each) => each / length);
}
